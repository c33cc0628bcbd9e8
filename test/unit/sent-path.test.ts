// A path that is passed on as sent must pass no rule, route or authentication, however its receiver reads it.
import assert from "node:assert/strict";
import { posix, win32 } from "node:path";
import { unescape as decode } from "node:querystring";
import { test } from "node:test";
import fc from "fast-check";
import { encodePath } from "../../processes/worker/core/target.ts";
import { forwardedTarget } from "../../processes/worker/endpoints/proxy/forwarded-head.ts";
import { readingsOf } from "../../processes/worker/routing/path-readings.ts";
import { Router } from "../../processes/worker/routing/router.ts";
import { normalisePath } from "../../settings/request-path.ts";
import { inDomain, load } from "../support/settings.ts";

/** Returns a function that gives what the upstream of the open route gets, or undefined if nothing reaches it. */
function proxyOf(prefix, base, guards = "") {
  const settings = load(inDomain(`${guards}\nproxy "${prefix}" http://open.test`));
  const createEndpoint = (route) => (exchange) => {
    if (route.target.upstreams?.[0] !== "http://open.test") return;
    exchange.arrived = base ? forwardedTarget(exchange, route.path, base) : forwardedTarget(exchange);
  };
  const router = new Router(settings.domains[0], settings, { createEndpoint });
  return (sent) => {
    const path = normalisePath(sent);
    const exchange = { method: "GET", target: sent, sentPath: sent, path, query: "", service: settings, respond() {} };
    if (path !== undefined) router.route(exchange);
    return exchange.arrived;
  };
}

// Modelled on what each is known to do, and written apart from the server's own list of steps.
const withoutParameters = (path) =>
  path
    .split("/")
    .map((segment) => segment.split(";")[0])
    .join("/");
const whatwg = (path) => URL.parse(path, "http://host")?.pathname ?? "/";
const windows = (path) =>
  win32
    .normalize(`\\x\\..${path}`)
    .split("\\")
    .map((segment) => segment.replace(/[. ]+$/, ""))
    .join("/");
const RECEIVERS = {
  literal: (path) => path,
  decoding: decode,
  nginx: (path) => posix.normalize(decode(path)),
  "Apache, NoDecode": (path) =>
    posix
      .normalize(path)
      .split(/(%2f)/i)
      .map((part, index) => (index % 2 ? part : decode(part)))
      .join(""),
  Tomcat: (path) => posix.normalize(decode(withoutParameters(path)).replaceAll("\\", "/")),
  "parameters after decoding": (path) => posix.normalize(withoutParameters(decode(path))),
  "semicolon as query": (path) => decode(path.split(";")[0]),
  "new URL": whatwg,
  "new URL, decoded": (path) => decode(whatwg(path)),
  "decoded, then new URL": (path) => whatwg(decode(path)),
  "decoding twice": (path) => posix.normalize(decode(decode(path))),
  "nginx before Tomcat": (path) => posix.normalize(decode(withoutParameters(decode(path)))),
  "PHP's urldecode": (path) => decode(path.replaceAll("+", " ")).trimEnd(),
  "C strings": (path) => decode(decode(path)).split("\0")[0],
  IIS: (path) => windows(decode(path)),
  "IIS before Tomcat": (path) => windows(decode(withoutParameters(path))),
  "Unicode folding": (path) => posix.normalize(decode(withoutParameters(path)).normalize("NFKC")),
};

const WORDS = ["admin", "admin", "ADMIN", "%61dmin", "%2561dmin", "Staff", "staff", "x.secret", "page", "x"];
const MARKS = "/ / / // . .. %2e %252e %2f %2F %252f \\ %5c ; ;a %3b %20 + %3f %23 %2500 %2509 %ef%bc%8f %40".split(
  " ",
);
const pieces = fc.array(fc.oneof(fc.constantFrom(...WORDS), fc.constantFrom(...MARKS)), { maxLength: 6 });

for (const [prefix, base] of [["/"], ["/app/"], ["/app/", "/"], ["/app/", "/v1/"]]) {
  test(`under ${prefix}${base ? `, replaced by ${base}` : ""}, a path arrives normalised, or as sent and harmless`, () => {
    const guards = `
      return ^${prefix}admin$ 403
      return \\.secret$ 403
      proxy ${prefix}Staff/ http://guarded.test
      route ${prefix}page {\nhandler page\n}`;
    const [proxy, normalising] = [
      proxyOf(prefix, base, guards),
      proxyOf(prefix, base, `${guards}\nproxy_path normalised`),
    ];
    const root = base ?? prefix;
    // The receiver may ignore case and a final slash too.
    const isForbidden = (path) =>
      !path.startsWith(root) || /^(admin\/?$|staff(\/|$)|page\/?$)|\.secret\/?$/i.test(path.slice(root.length));
    let kept = 0;
    const property = fc.property(pieces, (all) => {
      const rest = all.join("");
      const [arrived, normal] = [proxy(prefix + rest), normalising(prefix + rest)];
      if (arrived === normal) return;
      kept++;
      assert.equal(arrived, root + rest);
      for (const [name, read] of Object.entries(RECEIVERS)) {
        assert.ok(!isForbidden(read(arrived)), `${name} reads ${arrived} as ${read(arrived)}`);
      }
    });
    fc.assert(property, { seed: 3986, numRuns: 4000 });
    assert.ok(kept > 500, `only ${kept} differed from their normal form`);
  });
}

test("a path that comes near nothing guarded and has no dots arrives as sent", () => {
  const proxy = proxyOf("/app/", "/", "return ^/app/admin 403\nredirect ^/app$ 308 /app/");
  const piece = fc.constantFrom(
    "x",
    "Y",
    "/",
    "//",
    "%2F",
    "%2f",
    "%41",
    ";a=b",
    ":",
    "@",
    "%40",
    "+",
    "%20",
    "%c3%a9",
  );
  const property = fc.property(fc.array(piece, { maxLength: 8 }), (all) => {
    assert.equal(proxy(`/app/${all.join("")}`), `/${all.join("")}`);
  });
  fc.assert(property, { seed: 3986, numRuns: 1000 });
});

test("a prefix that needs escapes, a rule about final slashes and a long signed URL leave a path as sent", () => {
  assert.equal(proxyOf("/a é/", "/")("/a%20%c3%a9/b%2Fc"), "/b%2Fc");
  assert.equal(proxyOf("/", undefined, "redirect ^(.+)/$ 301 $1")("/b%2Fc"), "/b%2Fc");
  const signed = `/sig%2B%3D/https://a.test/${"x".repeat(2000)}%2Fy`;
  assert.equal(proxyOf("/")(signed), signed);
});

test("each kind of reading is enough to have a path normalised", () => {
  const proxy = proxyOf("/app/", "/", 'return "^/app/(admin|a b|a/b|[^/]+/edit|q/[^/]+/z)$" 403');
  for (const rest of [
    "%2561dmin;a",
    "%25u0061dmin;a",
    "a%2Fb/edit",
    "a%5C%2Fb\\edit",
    "a+b;c",
    "a\\b",
    "a//b;c",
    "a;c/b",
    "admin;a/b/c",
    "admin%3fa",
    "admin%2500;a",
    "ad%2509min;a",
    "admin%20;a",
    "admin.;a",
    "%ef%bd%81dmin",
    "/host/admin",
    "ADMIN;a",
    "admin/;a",
  ]) {
    assert.equal(proxy(`/app/${rest}`), encodePath(normalisePath(`/${rest}`)), rest);
  }
});

test("the readings include those that decode or trim only a part", () => {
  const readings = readingsOf("", "/x%2F%5C%40%41.%20");
  for (const reading of ["/x%2F%5C%40%41. ", "/x%2F\\@A. ", "/x%2F%5C@A. ", "/x%2F\\%40A. ", "/x/\\@A."]) {
    assert.ok(readings.has(reading), reading);
  }
});

test("a path with too many readings to try is normalised", () => {
  const sent = `/a;b/c%2Fd//e%5Cf+g./%252525252541${"x".repeat(8000)}`;
  assert.equal(proxyOf("/")(sent), `/a%3Bb/c/d/e%5Cf+g./%252525252541${"x".repeat(8000)}`);
});

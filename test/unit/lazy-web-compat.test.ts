// Holds the lazy Request and Response to the real classes: the same steps must give the same results.
import assert from "node:assert/strict";
import { test } from "node:test";
import { inspect } from "node:util";
import fc from "fast-check";
import { RequestUrls } from "../../processes/worker/endpoints/mount/request-url.ts";
import { headerList } from "../../processes/worker/request/response/header-list.ts";
import { isUndiciLoaded, webGlobals } from "../../processes/worker/request/web/globals.compat.ts";
import { stateOf } from "../../processes/worker/request/web/lazy-message.compat.ts";
import { installLazyRequest } from "../../processes/worker/request/web/lazy-request.ts";
import { installLazyResponse, takeWhole } from "../../processes/worker/request/web/lazy-response.ts";

const wasUndiciLoaded = isUndiciLoaded();
const [RealRequest, RealResponse, realJson] = [Request, Response, Response.json];
const makeRequest = installLazyRequest();
installLazyResponse();

const RUNS = { numRuns: 1000 };
const name = fc.constantFrom("content-type", "Content-Type", "set-cookie", "Set-Cookie", "cookie", "x-a", "X-B");
const oddName = fc.constantFrom("content-length", "connection", "__proto__", "a b", "", "x_y", "1");
const value = fc.constantFrom("a=1", "b=2", "text/html", "application/x-www-form-urlencoded", "", "a, b");
const oddValue = fc.constantFrom(" a", "a ", "a\n", "a\r\nb", "é", "€", "\0", "close", 5, null, undefined, ["a", "b"]);
const mostly = (usual, odd) => fc.oneof({ arbitrary: usual, weight: 8 }, odd);
const text = fc.oneof(fc.string({ unit: "binary" }), fc.json(), fc.constantFrom("", "a=1", "\ud800", "\ufeff\ufeff1"));

/** Leaves out what only `inspect` can show: the case and order of header names, and a locked stream's state. */
const shown = (value) =>
  inspect(value, { breakLength: Infinity, compact: true }).replace(
    /Headers \{[^}]*\}|(?<=locked: true, )state: '\w+'/g,
    "",
  );

/** Results in a form that can be compared. */
async function outcome(action) {
  let result;
  try {
    result = action();
  } catch (error) {
    return { threw: String(error) };
  }
  return Promise.resolve(result).then(describe, (error) => ({ rejected: String(error) }));
}

async function describe(result) {
  if (result instanceof Blob) return [result.type, await result.bytes()];
  if (result instanceof FormData || result instanceof Headers) return [...result];
  if (!(result instanceof Request || result instanceof Response)) return result;
  return [shown(result), [...result.headers], await outcome(() => result.bytes())];
}

const constant = (...steps) => fc.constantFrom(...steps);
const commonStep = fc.oneof(
  constant(...["text", "json", "arrayBuffer", "bytes", "blob", "formData", "clone"].map((key) => (it) => it[key]())),
  constant(
    (it) => it.bodyUsed,
    (it) => it.headers,
    (it) => it.headers.getSetCookie(),
    (it) => it.body?.locked,
    (it) => it.body?.cancel(),
    (it) => void it.body?.getReader(),
    (it) => new Response(it.body, { headers: it.headers }),
    (it) => Promise.allSettled([it.text(), it.text()]).then((all) => all.map(({ status }) => status)),
    (it) => Object.getPrototypeOf(it).text.call(it),
    (it) => [Reflect.ownKeys(it), String(it), JSON.stringify(it), it.constructor === globalThis[it.constructor.name]],
    (it) => structuredClone(it),
    shown,
  ),
  fc.tuple(constant("set", "append", "delete"), name, value).map(
    ([verb, ...args]) =>
      (it) =>
        it.headers[verb](...args),
  ),
);

async function assertAlike(lazy, real, steps) {
  const [lazyHeaders, realHeaders] = [new Set(), new Set()];
  for (const step of [...steps, (it) => it]) {
    assert.deepEqual(await outcome(() => step(lazy)), await outcome(() => step(real)), String(step));
    if (!String(step).includes("headers")) continue;
    assert.equal(lazyHeaders.add(lazy.headers).size, realHeaders.add(real.headers).size);
  }
}

const pairs = fc.array(fc.tuple(mostly(name, oddName), mostly(value, oddValue)), { maxLength: 3 });
const headersInit = fc.oneof(
  pairs.map(Object.fromEntries),
  fc.array(fc.tuple(name, value), { maxLength: 4 }).map((list) => new Headers(list)),
  pairs,
  constant(null, "a", { [Symbol("a")]: "b" }, Object.defineProperty({}, "hidden", { value: "a" }), new Map()),
);
const status = mostly(
  constant(200, 201, 299, 300, 404, 599, undefined),
  constant(204, 205, 304, 199, 600, 200.5, "201", null),
);
const responseInit = mostly(
  fc.record(
    { status, headers: headersInit, statusText: mostly(constant("", undefined), constant("Fine", "\n", null)) },
    { requiredKeys: [] },
  ),
  constant(undefined, undefined, null, 5, new RealResponse(null, { status: 404, headers: { a: "b" } })),
);
/** Each makes a Response from a constructor and from `Response.json`. */
const response = fc.oneof(
  fc
    .tuple(mostly(text, constant(null, null, undefined, 5, new Uint8Array([1]))), responseInit)
    .map((args) => Object.assign((Class) => new Class(...args), { args })),
  fc
    .tuple(mostly(fc.jsonValue(), constant(undefined, 1n, Symbol.iterator)), responseInit)
    .map((args) => Object.assign((_, json) => json(...args), { args })),
);

test("a Response is made, refused and used as a real one is", async () => {
  const step = fc.oneof(
    { arbitrary: commonStep, weight: 4 },
    constant(
      (it) => [it.status, it.ok, it.statusText, it.type],
      (it) => [it.url, it.redirected],
      (it) => new Response(it.body, it),
      (it) => new Response(null, it),
    ),
  );
  let lazyOnes = 0;
  const property = fc.asyncProperty(response, fc.array(step, { maxLength: 5 }), async (make, steps) => {
    const makers = [() => make(Response, Response.json), () => make(RealResponse, realJson)];
    const [made, expected] = await Promise.all(makers.map((maker) => outcome(() => void maker())));
    assert.deepEqual(made, expected);
    if (made) return;
    const [lazy, real] = makers.map((maker) => maker());
    if (stateOf(lazy)) lazyOnes++;
    await assertAlike(lazy, real, steps);
  });
  await fc.assert(property, RUNS);
  assert.ok(lazyOnes > RUNS.numRuns / 5, `only ${lazyOnes} were lazy`);
});

test("what is sent without a stream is what the stream would have given, and is then used up", async () => {
  const sorted = (list) => [...new Headers(list.flatMap((key, index) => (index % 2 ? [] : [[key, list[index + 1]]])))];
  let taken = 0;
  const property = fc.asyncProperty(response, fc.array(commonStep, { maxLength: 1 }), async (make, steps) => {
    if (await outcome(() => void make(RealResponse, realJson))) return;
    const [lazy, real] = [make(Response, Response.json), make(RealResponse, realJson)];
    for (const step of steps) for (const it of [lazy, real]) await outcome(() => step(it));
    const whole = takeWhole(lazy);
    if (!whole) return;
    taken++;
    assert.deepEqual(sorted(whole.headers), sorted(headerList([...real.headers])));
    assert.equal(whole.body === null, real.body === null);
    assert.deepEqual(Buffer.from(whole.body ?? ""), Buffer.from(await real.arrayBuffer()));
    await assertAlike(lazy, real, [(it) => it.bodyUsed, (it) => it.clone(), (it) => it.bodyUsed]);
  });
  await fc.assert(property, RUNS);
  assert.ok(taken > RUNS.numRuns / 10, `only ${taken} were taken`);
});

test("a Request is used as a real one is", async () => {
  class Subclass extends Request {}
  const getters = Object.entries(Object.getOwnPropertyDescriptors(Request.prototype)).filter(([, { get }]) => get);
  const step = fc.oneof(
    { arbitrary: commonStep, weight: 2 },
    constant(...getters.map(([key]) => Object.assign((it) => shown(it[key]), { key }))),
    constant(
      (it) => new Request(it),
      (it) => new Subclass(it, { method: "PUT" }),
      (it) => new Request("http://other/", it),
      (it) => new Request(it, { headers: { a: "b" }, body: "new" }),
    ),
  );
  const chunks = fc.array(fc.oneof(text.map(Buffer.from), fc.uint8Array({ maxLength: 4 })), { maxLength: 2 });
  const request = fc.record({
    method: constant("POST", "PURGE"),
    headers: fc.array(fc.tuple(name, value), { maxLength: 4 }),
    chunks: fc.option(chunks.map((all) => all.filter((chunk) => chunk.length > 0))),
    fails: mostly(constant(false), constant(true)),
  });
  const property = fc.asyncProperty(request, fc.array(step, { maxLength: 5 }), async (given, steps) => {
    const { method, headers, chunks, fails } = given;
    async function* body() {
      for (const chunk of chunks) yield Buffer.from(chunk);
      if (fails) throw new RangeError("cut short");
    }
    const url = "http://localhost/a?b";
    const controller = new AbortController();
    const { signal } = controller;
    const source = { method, url, headers: () => headers.flat(), signal: () => signal, retain() {} };
    const whole = chunks?.length === 1 && !fails ? Buffer.from(chunks[0]) : undefined;
    const lazy = makeRequest({ ...source, body: chunks ? Object.assign(body(), { whole }) : undefined });
    const stream = chunks && ReadableStream.from(body());
    const real = new RealRequest(url, { method, headers, signal, body: stream, duplex: "half" });
    await assertAlike(lazy, real, steps);
    const copy = new Request(lazy, { body: "" });
    controller.abort("gone");
    assert.deepEqual([lazy.signal.reason, copy.signal.reason], [real.signal.reason, "gone"]);
  });
  await fc.assert(property, RUNS);
});

test("the classes keep their identity, their subclasses and their other ways to be made", async () => {
  class Page extends Response {
    #title = "title";
    get title() {
      return this.#title;
    }
  }
  const page = new Page("text");
  assert.deepEqual([page.title, await page.text(), new Response("") instanceof Page], ["title", "text", false]);
  for (const made of [
    page,
    new Response(""),
    Response.error(),
    Response.redirect("http://a/"),
    await fetch("data:,"),
  ]) {
    assert.ok(made instanceof Response && made instanceof RealResponse);
  }
  assert.deepEqual([Response.name, Response.length, Response.json.length, Request.length], ["Response", 0, 1, 1]);
  assert.throws(() => Response(""), TypeError);
  assert.throws(() => Response.json(), TypeError);
  assert.throws(() => new Request(), /1 argument required/);
  assert.throws(() => Response.prototype.status, TypeError);
  assert.equal(takeWhole(Object.defineProperty(new Response(""), "headers", { value: new Headers() })), undefined);
});

test("Node tells whether undici is loaded, and a worker without mounts keeps its fetch", () => {
  assert.deepEqual([wasUndiciLoaded, isUndiciLoaded()], [false, true]);
  const before = fetch;
  webGlobals.prepare({ domains: [] });
  assert.equal(fetch, before);
});

test("a URL is written as URL writes it", () => {
  const urls = new RequestUrls();
  const origin = mostly(
    constant("http://a.test"),
    constant("https://a:443", "http://A", "http://0x1", "http://a:99999"),
  );
  const piece = fc.oneof(constant("/", ".", "%2e", "%2E", "?", "a"), fc.string({ unit: "binary-ascii", maxLength: 1 }));
  const target = fc.array(piece, { maxLength: 6 }).map((pieces) => `/${pieces.join("").replaceAll("\\", "")}`);
  const property = fc.property(origin, target, (origin, target) => {
    assert.equal(urls.of(origin, target), URL.parse(origin + target)?.href);
  });
  fc.assert(property, { numRuns: 10_000 });
  assert.equal(urls.of("http://a.test", "/a\\b?\\"), "http://a.test/a%5Cb?\\");
});

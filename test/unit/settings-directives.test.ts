import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { withoutPasswords } from "../../settings/conninfo.ts";
import { topics } from "../../settings/directives/index.ts";
import { REGENERATE, renderReference, writtenDefaultOf } from "../../settings/reference.ts";
import { repository } from "../support/server.ts";
import { assertErrors, assertNotice, directory, errorOf, inDomain, load, withServer } from "../support/settings.ts";

const everyDirective = readFileSync(join(repository, "test/support/configurations/every-directive.conf"), "utf8");
const current = Object.values(topics).flat();
const route = (path, ...lines) => `route ${path} {\n${["handler h", ...lines].join("\n")}\n}`;
const routesOf = (lines) => load(inDomain(lines)).domains[0].routes;

test("docs/reference/directives.md is what the directive table gives", () => {
  const isFresh = readFileSync(join(repository, "docs/reference/directives.md"), "utf8") === renderReference();
  assert.ok(isFresh, `docs/reference/directives.md is stale; run: ${REGENERATE}`);
});

test("writing a documented default changes nothing", () => {
  const places = {
    global: (line) => withServer(line),
    server: (line) => `server main {\nbind ::1 1\n${line}\n}`,
    app: (line) => withServer(`app shop {\nrun server.js\n${line}\n}`),
    domain: (line) => inDomain(line),
    route: (line) => inDomain(route("/", line)),
  };
  const documented = current.filter(writtenDefaultOf);
  assert.ok(documented.length > 40);
  for (const directive of documented) {
    const place = places[directive.scope];
    assert.deepEqual(load(place(`${directive.name} ${writtenDefaultOf(directive)}`)), load(place("")));
  }
});

test("the large configuration uses every directive, and each line of it counts", () => {
  const lines = everyDirective.split("\n");
  const used = new Set(lines.map((line) => line.trim().split(/\s/)[0]));
  // These cannot stand beside a server block.
  used.add("https_port").add("http_port");
  const unused = current.map(({ name }) => name).filter((name) => !used.has(name));
  assert.deepEqual(unused, [], "add these to every-directive.conf");

  const whole = load(everyDirective);
  assert.deepEqual(whole.notices, []);
  for (const [index, line] of lines.entries()) {
    // The workers' secret implies outbound_strict.
    if (/^\s*(#|include|outbound_strict|$)/.test(line)) continue;
    let without;
    try {
      without = load(lines.toSpliced(index, 1).join("\n"));
    } catch {
      continue;
    }
    assert.notDeepEqual(without, whole, `this has no effect: ${line}`);
  }
});

test("the large configuration is read into the settings that it states", () => {
  const { servers, modules, http, pgsql, tasks, outbound, validators, domains } = load(everyDirective);
  const handler = { name: "on_connection" };
  assert.deepEqual(servers[1], {
    name: "plain",
    tls: false,
    worker: { id: 1 },
    bindings: [
      { host: "127.0.0.1", port: 8080 },
      { host: "127.0.0.1", port: 7000, handler },
      { path: join(directory, "shop.sock"), handler },
    ],
  });
  assert.deepEqual(modules, [
    { path: join(directory, "app.ts"), onload: { name: "on_load" } },
    { path: join(directory, "my app/app.ts") },
  ]);
  assert.deepEqual(
    [http.bodyMax, http.bodyTimeout, http.hstsMaxAge, http.serverVersion, http.bodyDiskPath],
    [67_108_864, 300_000, 63_072_000, "shop (spring edition)", join(directory, "jail/spool")],
  );
  const databases = [{ name: "orders", conninfo: "host=db user=shop password='s3cret # too'" }];
  assert.deepEqual(pgsql, { databases, connMax: 8, queueLimit: 50 });
  const destinations = [443, 8000, 8001, 8002].map((port) => ({ host: "api.example.com", port }));
  assert.deepEqual(
    [tasks, outbound],
    [{ threads: 4 }, { timeout: 10_000, receiveMax: 4_194_304, destinations, isStrict: true }],
  );
  assert.equal(validators[1].pattern, String.raw`^[[:alnum:] #"'\]{1,80}$`);

  const [{ keyFile, clientVerify, rules, routes }] = domains;
  assert.deepEqual(
    [keyFile.path, clientVerify.ca.path, clientVerify.crl.path, routes[2].target.directory],
    ["keys/shop.key", "jail/clients.pem", "keys/revoked.pem", "jail/public"].map((path) => join(directory, path)),
  );
  assert.deepEqual(rules, [
    { pattern: "^/item/([0-9]+)$", status: 301, target: "/items/$1?$qs" },
    { pattern: "\\.php$", status: 404 },
  ]);
  assert.deepEqual(routes[0].parameters, [
    { method: "GET", source: "query", name: "page", validator: "v_number" },
    { method: "POST", source: "body", name: "title", validator: "v_title" },
    { method: "POST", source: "query", name: "page", validator: "v_number" },
  ]);
});

test("an unknown directive is an error with the file, the line, the word and a suggestion", () => {
  assert.equal(errorOf(withServer("\nwrokers 2")), `kore.conf:2: unknown directive "wrokers"; did you mean "workers"?`);
  assertErrors([
    [withServer("WORKERS 2"), 1, /did you mean "workers"/],
    [withServer("gzip_everything on"), 1, /"gzip_everything"; docs\/reference\/directives.md/],
    [withServer("certfile a.pem"), 1, /belongs inside a domain block/],
    [withServer("tls no"), 1, /belongs inside a server block/],
  ]);
});

test("a value that is missing, out of range or of the wrong kind is an error", () => {
  const globals = {
    workers: /value is missing; write: workers N/,
    "workers 0": /from 1 to 255/,
    "workers 256": /from 1 to 255/,
    "workers 2 3": /unexpected "3"/,
    "worker_no_accept 0": /from 1 to 255/,
    "worker_death_policy restrat": /did you mean "restart"/,
    "http_header_timeout 0": /not from 1ms to 65535s/,
    "http_body_timeout 65536": /not from 1ms to 65535s/,
    "http_header_max 1m": /not from 1 to 64k/,
    "http_pretty_error maybe": /neither yes nor no/,
    [`http_server_version ${"x".repeat(54)}`]: /at most 53/,
    "task_threads 256": /from 0 to 255/,
    "pgsql_conn_max 65536": /from 0 to 65535/,
    "tls_version 1.1": /not one of 1.2, 1.3, both/,
    "tls_cipher NONSENSE": /no cipher that can be used/,
    "tls_cipher DHE-RSA-AES128-GCM-SHA256": /takes ECDHE/,
    "pledge stdoi": /did you mean "stdio"/,
    "bind 127.0.0.1:80": /a space goes between the host and the port/,
    "bind ::1 65536": /from 0 to 65535/,
    "load absent.ts": /absent.ts": no such file/,
    "load ./shop.so": /name a TypeScript or JavaScript module/,
    "python_import shop.py": /name a TypeScript or JavaScript module/,
    "validator v regex (a": /"\(" is never closed/,
    "validator v regex (a)\\1": /back-reference/,
  };
  assertErrors(Object.entries(globals).map(([line, pattern]) => [withServer(line), 1, pattern]));
  assertErrors([
    [inDomain("redirect ^/ 200 /x"), 2, /from 300 to 399/],
    [inDomain("return ^/ 399"), 2, /from 400 to 600/],
    [inDomain("filemap /files public"), 2, /must start and end with "\/"/],
    [inDomain(route("/", "methods get fetch")), 4, /"fetch" is not one of/],
    [inDomain(route("/", "validate options a v")), 4, /"options" is not one of/],
    [withServer("domain https://a.test/ {\n}"), 1, /is not a host name/],
  ]);
});

test("a later value replaces an earlier one, except where Kore allows only one", () => {
  assert.equal(load(withServer("workers 2\nworkers 3")).workers.count, 3);
  const once = /may be given only once, and already is at kore.conf:[12]$/;
  assertErrors([
    [inDomain("attach main"), 3, once],
    [inDomain("accesslog a\naccesslog b"), 3, once],
    [inDomain("client_certificates a\nclient_verify b"), 3, once],
    [withServer("ssl_cipher HIGH\ntls_cipher HIGH"), 2, once],
    [withServer("tls_dhparam a\nssl_dhparam b"), 2, once],
  ]);
});

const authentication = (...lines) =>
  `authentication a {\n${lines.map((line) => `authentication_${line}\n`).join("")}}\nvalidator v regex x`;

test("a name is declared once, and what refers to one must find it", () => {
  const complete = authentication("type header", "value x-key", "validator v");
  assertErrors([
    [withServer("server main {\n}"), 3, /"main" is already declared at kore.conf:1/],
    [withServer("validator v regex a\nvalidator v function f"), 2, /"v" is already declared at kore.conf:1/],
    [withServer(`${complete}\nauthentication a {\n}`), 7, /"a" is already declared/],
    [withServer("pgsql a host=x\npgsql a host=y"), 2, /"a" is already declared/],
    [inDomain("", "domain * {\nattach main\n}"), 5, /domain "\*" is already declared/],
    [withServer("domain a {\nattach mian\n}"), 2, /no server is named "mian"; did you mean "main"/],
    [
      inDomain(route("/", "authenticate customers"), complete),
      4,
      /no authentication is named "customers"; there is "a"/,
    ],
    [inDomain("filemap / public staff"), 2, /no authentication is named "staff"/],
    [inDomain("static / h staff"), 2, /no authentication is named "staff"/],
    [inDomain(route("/", "validate get id v_id")), 4, /no validator is named "v_id"/],
    [withServer(authentication("type header", "value k", "validator w")), 4, /no validator is named "w"/],
  ]);
  assert.equal(load(inDomain(route("/", "authenticate a"), complete)).domains[0].routes[0].authenticate, "a");
});

test("a block that is incomplete or contradicts itself is an error", () => {
  assertErrors([
    [withServer(authentication("value k", "validator v")), 1, /add "authentication_type/],
    [withServer(authentication("type cookie", "validator v")), 1, /add "authentication_value/],
    [withServer(authentication("type request")), 1, /add "authentication_validator/],
    [withServer(authentication("type request", "validator v")), 3, /only a function/],
    [withServer(authentication("value x-key:")), 2, /cannot name a cookie or a header/],
    [inDomain(route("/", "validate post a v", "methods get"), "validator v regex x"), 4, /does not take POST/],
    [inDomain("route / {\n}"), 2, /has no handler/],
    [inDomain("certfile a.pem"), 1, /both certfile and certkey/],
    [withServer("domain a {\n}"), 1, /add "attach main"/],
    ["domain a {\n}\nserver p {\nbind ::1 1\ntls no\n}\nserver s {\nbind ::1 2\n}", 1, /add "attach s"/],
    ["domain a {\nacme yes\n}\nserver p {\nbind ::1 1\ntls no\n}", 1, /port 443 needs one too/],
    ["server s {\n}", 1, /listens nowhere/],
    ["server s {\nbind ::1 1\ntls no\n}\ndomain a {\nattach s\nclient_verify ca\n}", 5, /has no TLS/],
  ]);
  assert.match(errorOf("# nothing"), /^kore.conf: there is no server block/);
});

test("the server that the image adds does not pass for the one that an empty file lacks", () => {
  const image = readFileSync(join(repository, "deploy/container.conf"), "utf8");
  assert.match(errorOf(image.replace(/^include .*/m, "")), /there is no server block/);
});

test("a directive that has no meaning here changes nothing, and gets one line that says why", () => {
  const { notices: _none, ...plain } = load(withServer(""));
  for (const line of [
    "rand_file absent.data",
    "tls_dhparam dh2048.pem",
    "ssl_dhparam dh2048.pem",
    "ssl_no_compression",
    "http_request_ms 10",
    "python_path ./lib",
    "spdy_idle_time 120",
    "kore_cb tick",
    "kore_cb_interval 1000",
    "kore_cb_worker 3",
    "tls_version 1.0",
    "worker_accept_threshold 0",
    "pledge audio",
  ]) {
    const reason = new RegExp(`: ${line.split(" ")[0]}: .*has no effect\\. \\w+ \\w+`);
    assert.deepEqual(assertNotice(withServer(line), 1, reason), plain);
  }
});

test("each older spelling gives the settings of its current form", () => {
  const privsep = (role, line) => `privsep ${role} {\n${line}\n}`;
  const declared = authentication("type cookie", "value s", "validator v");
  const globals = {
    "listen b {\nbind_unix s\n}": "server b {\nunix s\n}",
    "chroot jail": privsep("worker", "root jail"),
    "root jail": privsep("worker", "root jail"),
    "runas u": privsep("worker", "runas u"),
    skipchroot: ["worker", "keymgr", "acme"].map((role) => privsep(role, "skip chroot")).join("\n"),
    "keymgr_root keys": privsep("keymgr", "root keys"),
    "keymgr_root_path keys": privsep("keymgr", "root keys"),
    "keymgr_runas u": privsep("keymgr", "runas u"),
    "keymgr_runas_user u": privsep("keymgr", "runas u"),
    "acme_root keys": privsep("acme", "root keys"),
    "acme_runas u": privsep("acme", "runas u"),
    "ssl_cipher EECDH+AES !MD5": "tls_cipher EECDH+AES:!MD5",
    "http_postbody_max 5": "http_body_max 5",
    "worker_accept_treshold 5": "worker_accept_threshold 5",
    "onload f\nload app.ts": "load app.ts f",
    "load app.ts\nload more.ts\nonload f": "load app.ts\nload more.ts f",
    "python_import app.ts f": "load app.ts f",
    "file none/*.conf": "include none/*.conf",
  };
  for (const [old, now] of Object.entries(globals)) assert.deepEqual(load(withServer(old)), load(withServer(now)), old);

  const inDomains = {
    "static /a h a": route("/a", "authenticate a"),
    "dynamic ^/a h a": route("^/a", "authenticate a"),
    "route /a h": route("/a"),
    "route ^/a h a": route("^/a", "authenticate a"),
    "static /a%20b h\nrestrict /a%20b post get": route("/a%20b", "methods post get"),
    "static /a h\nparams get /a {\nvalidate x v\n}": route("/a", "validate get x v"),
    "dynamic ^/%20 h\nparams qs:post ^/%20 {\nvalidate $top v\n}": route("^/%20", "validate qs:post $top v"),
    "deny ^/a 403": "return ^/a 403",
    "require_client_cert ca": "client_verify ca",
    "client_certificates ca crl": "client_verify ca crl",
  };
  for (const [old, now] of Object.entries(inDomains)) {
    assert.deepEqual(load(inDomain(old, declared)), load(inDomain(now, declared)), old);
  }
  assert.equal(routesOf("dynamic /[a-z]+ h")[0].match, "regex");
  assertErrors([
    [inDomain("static /about h\nrestrict /abuot get"), 3, /no route above .* did you mean "\/about"/],
    [inDomain("params get /a {\n}"), 2, /no route above/],
    [inDomain("static ^/a h"), 2, /must start with "\/"/],
    [withServer("onload f"), 1, /there is no module/],
    [withServer("load app.ts f\nonload g"), 2, /already has one/],
  ]);
});

test("top-level addresses form one TLS server, and a domain without braces lasts until the next", () => {
  const { servers, domains, notices } = load(
    "domain a\ncertfile c\ncertkey k\nstatic / one\nbind ::1 443\nbind_unix @s\ndomain b\nstatic / two",
  );
  assert.deepEqual(servers, [
    { name: servers[0].name, tls: true, bindings: [{ host: "::1", port: 443 }, { path: "@s" }] },
  ]);
  assert.deepEqual(
    domains.map(({ pattern, server, routes }) => [pattern, server, ...routes.map(({ target }) => target.handler.name)]),
    [
      ["a", servers[0].name, "one"],
      ["b", servers[0].name, "two"],
    ],
  );
  assert.deepEqual(notices, []);
  assertNotice("bind ::1 80\ndomain * {\n}", 1, /speaks TLS; for plain HTTP/);
  assertErrors([[inDomain("bind ::1 80"), 2, /belongs inside a server block/]]);
});

test("paths, prefixes and hosts are stored in the form that requests are matched in", () => {
  const paths = {
    "/a%20b": "/a b",
    "/caf%C3%A9": "/café",
    "/café": "/café",
    "//a/./b/../c/": "/a/c/",
    "/%2541": "/%41",
  };
  for (const [written, stored] of Object.entries(paths)) assert.equal(routesOf(route(written))[0].path, stored);
  assert.equal(routesOf("health /santé")[0].path, "/santé");
  assert.equal(routesOf("filemap /my%20files// public")[0].path, "/my files/");
  assertErrors(["/100%", "/../a", "/%00"].map((path) => [inDomain(route(path)), 2, /no request can have the path/]));
  assertNotice(inDomain(route("/a?b=c")), 2, /no query/);

  const hosts = {
    "Shop.TEST.": "shop.test",
    "*.bücher.test": "*.xn--bcher-kva.test",
    "[::1]": "::1",
    "[ab].test": "[ab].test",
  };
  const domain = (pattern) => withServer(`domain ${pattern} {\nattach main\n}`);
  for (const [written, stored] of Object.entries(hosts)) assert.equal(load(domain(written)).domains[0].pattern, stored);
  assertNotice(domain("localhost:8888"), 1, /without a port/);
});

test("a dash is standard output for a log, and a file's name anywhere else", () => {
  const { logFile, domains, acme, proxy } = load(inDomain("accesslog -", "logfile -\nacme_ca -\nproxy_ca -"));
  assert.deepEqual([logFile, domains[0].accessLog.path], ["-", "-"]);
  assert.deepEqual([acme.ca.path, proxy.ca.path], [join(directory, "-"), join(directory, "-")]);
});

test("a rule that Kore matched against an escaped path still matches it", () => {
  const patternOf = (written) => load(inDomain(`return ${written} 403`)).domains[0].rules[0].pattern;
  assert.equal(patternOf("^/top%20secret/caf%c3%a9%3F$"), "^/top secret/café[?]$");
  assert.equal(patternOf("^/[%20a-z]+$"), "^/[%20a-z]+$");
  assert.equal(assertNotice(inDomain("return %2f 403"), 2, /decoded before/).domains[0].rules[0].pattern, "%2f");
});

test("a route or a domain that no request can reach gets a notice", () => {
  for (const earlier of [
    "static /api/a h",
    "dynamic /[a-z]$ h",
    "mount /api/ app",
    "return ^/api 403",
    "redirect ^/(.*)$ 301 https://a.test/$1",
  ]) {
    assertNotice(inDomain(`${earlier}\nstatic /api/a h`), 3, /"\/api\/a" is never reached, because kore.conf:2 /);
  }
  assertNotice(inDomain("dynamic ^/api/.*$ h\ndynamic ^/api/[0-9]+$ h"), 3, /never reached/);
  assertNotice(inDomain("dynamic .* h\nfilemap /a/ public"), 3, /never reached/);
  assertNotice(inDomain("filemap / public\nstatic /a h\nrestrict /a head"), 3, /never reached/);
  const split = [route("/a", "methods get"), route("/a", "methods put"), route("/a", "methods put get")];
  assertNotice(inDomain(split.join("\n")), 10, /never reached/);
  assertNotice(inDomain("", "domain a.test {\nattach main\n}"), 5, /domain "a.test" is never reached/);

  for (const reachable of [
    split.slice(0, 2).join("\n"),
    "static /a h\ndynamic .* h",
    "filemap / public\nstatic /a h",
    "mount / app\nmount /a/ app",
    "mount / app\nreturn ^/b 403\nfilemap /a/ public",
    "dynamic ^/api/ h\ndynamic ^/api/?x h",
    "dynamic ^/api/ h\ndynamic ^/api/a|b h",
    "dynamic ^/api$ h\ndynamic ^/api/ h",
  ]) {
    assert.deepEqual(load(inDomain(reachable)).notices, [], reachable);
  }
});

test("a line that an earlier or later one overrules gets a notice", () => {
  const declared = `${authentication("type cookie", "value s", "validator v")}\nvalidator w regex y`;
  const { domains } = assertNotice(inDomain(route("/", "validate get a v", "validate qs:get a w"), declared), 5, /:4$/);
  assert.deepEqual(domains[0].routes[0].parameters, [{ method: "GET", source: "query", name: "a", validator: "v" }]);
  assertNotice(inDomain(route("/", "authenticate a", "authenticate a"), declared), 5, /one authentication/);
});

test("no error and no printed conninfo shows a database's password", () => {
  for (const line of [
    "pgsql postgres://u:hunter2@db/a",
    "pgsql password=hunter2 host=db",
    "pgsql a mysql://u:hunter2@db",
    "pgsql a host=db password='hunter2",
    "pgsql a host=db password=my hunter2",
    `pgsql a "password=hunter2`,
    `pgsql a "host=db" hunter2`,
    "pgsql a password=hunter2\u0007",
    "pgsql a password=${hunter2",
    "pgsql a password=hunter2 {",
    "pgsql a host=db\n  password=hunter2",
    "pgsql a host=db\n  postgres://u:hunter2@db",
  ]) {
    assert.doesNotMatch(errorOf(withServer(line)), /hunter2/);
  }
  for (const [conninfo, shown] of Object.entries({
    "host=db password=hunter2 user=u": "host=db password=******** user=u",
    "password = 'a \\' user=b' sslpassword=c\\ d": "password=******** sslpassword=********",
    "postgres://u:p@ss/w?rd@db:5432/a?sslmode=require": "postgres://u:********@db:5432/a?sslmode=require",
    "postgresql://db:5432/a?password=a@b&c": "postgresql://db:5432/a?password=********",
    "postgres://u@db:5432/a": "postgres://u@db:5432/a",
  })) {
    assert.equal(withoutPasswords(conninfo), shown);
  }
});

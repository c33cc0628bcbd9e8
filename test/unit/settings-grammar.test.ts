// biome-ignore-all lint/suspicious/noTemplateCurlyInString: these are the configuration's variables
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import fc from "fast-check";
import { directives } from "../../settings/directives/index.ts";
import { SettingsError } from "../../settings/errors.ts";
import { repository, writeFiles } from "../support/server.ts";
import { assertErrors, assertNotice, directory, errorOf, inDomain, load, withServer } from "../support/settings.ts";

const everyDirective = readFileSync(join(repository, "test/support/configurations/every-directive.conf"), "utf8");
const seeded = (numRuns) => ({ seed: 20_260_113, numRuns });
const joined = (parts, options) => fc.array(fc.constantFrom(...parts), options).map((chosen) => chosen.join(""));
const regexOf = (text, environment) => load(withServer(`validator v regex ${text}`), environment).validators[0].pattern;

const ENCODINGS = {
  "UTF-8": (text) => Buffer.from(text),
  "UTF-8 with a mark": (text) => Buffer.from(`\ufeff${text}`),
  "Latin-1": (text) => Buffer.from(text, "latin1"),
  "UTF-16LE": (text) => Buffer.from(text, "utf16le"),
  "UTF-16LE with a mark": (text) => Buffer.from(`\ufeff${text}`, "utf16le"),
  "UTF-16BE": (text) => Buffer.from(text, "utf16le").swap16(),
  "UTF-16BE with a mark": (text) => Buffer.from(`\ufeff${text}`, "utf16le").swap16(),
};

test("layout, comments, line ends and encoding never change what a file means", () => {
  const expected = load(everyDirective);
  const lines = everyDirective.split("\n");
  const blanks = (minLength) => joined([" ", "\t", "\u00a0"], { minLength, maxLength: 3 });
  const comment = fc.constantFrom("", " # café", "\t#", ' # "open', " #it's {", " # ${UNSET} }", " # [(\\");
  const layout = fc.record({ indent: blanks(0), gap: blanks(1), comment, tail: blanks(0), above: comment });
  const layouts = fc.array(layout, { minLength: 1, maxLength: 7 });
  const lineEnd = fc.constantFrom("\n", "\r\n", "\r", "\r\r\n");
  fc.assert(
    fc.property(layouts, lineEnd, fc.constantFrom(...Object.keys(ENCODINGS)), (chosen, end, encoding) => {
      const text = lines.flatMap((line, index) => {
        const { indent, gap, comment, tail, above } = chosen[index % chosen.length];
        return [above, indent + line.trim().replace(/\t+/g, gap) + comment + tail];
      });
      assert.deepEqual(load(ENCODINGS[encoding](text.join(end))), expected);
    }),
    seeded(100),
  );
});

test("lines are counted alike in every encoding, and values keep their characters", () => {
  for (const [name, encode] of Object.entries(ENCODINGS)) {
    assert.match(errorOf(encode("# é\r\n\r\nworkers x\r\n")), /^kore.conf:3: /, name);
    if (name === "Latin-1") continue;
    assert.equal(load(encode(withServer("pidfile 一é😀"))).pidFile, join(directory, "一é😀"), name);
  }
  assert.equal(load(`${withServer("workers 2")}\x1a`).workers.count, 2);
  const mixed = Buffer.concat([Buffer.from("pidfile é"), Buffer.from(withServer(" # é"), "latin1")]);
  assert.equal(load(mixed).pidFile, join(directory, "é"));
});

test("text that cannot be read for certain is an error, not a guess", () => {
  assertErrors([
    [Buffer.from(withServer("pidfile café"), "latin1"), 1, /save the file as UTF-8/],
    [withServer("pidfile a\u200bb"), 1, /invisible character U\+200B/],
    [withServer("pidfile “a b”"), 1, /typographic quote/],
    [withServer('pidfile "a b'), 1, /quote is not closed/],
    [withServer("load 'my app/app.ts"), 1, /quote is not closed/],
    [withServer('pidfile "a"b'), 1, /quote is not closed/],
    [inDomain('return "^/admin 403'), 2, /quote is not closed/],
    [withServer('pidfile ""'), 1, /value is empty/],
    [withServer("pidfile = a"), 1, /takes no "="/],
    [withServer("workers=2"), 1, /takes no "="/],
    [withServer("workers: 2"), 1, /takes no ":"/],
  ]);
  assert.match(errorOf(Buffer.from("\xff\xfe\0\0w\0\0\0", "latin1")), /not text in UTF-8 or UTF-16/);
});

test("no bytes give any error but a SettingsError", () => {
  const survives = (content) => {
    try {
      load(content, { A: "1 2", EMPTY: "" });
    } catch (error) {
      if (!(error instanceof SettingsError)) throw error;
      assert.match(error.message, /^(kore\.conf(:\d+)?): .+$/s);
    }
  };
  const junk = joined([
    ..."{}\"'#$\\[]()*%/.:=-@ \t0aé\x01",
    "${A}",
    "$A",
    "${EMPTY}",
    "%ff",
    "__proto__",
    "1e999",
    "{9}",
  ]);
  const word = fc.oneof(junk, fc.constantFrom("1", "/", "/a/", "{", "main", "get", "regex", "public", "app.ts", "yes"));
  // The machine's own files are no part of this test.
  const names = directives.map(({ name }) => name).filter((name) => !["include", "file"].includes(name));
  const line = fc
    .tuple(fc.constantFrom(...names, "}"), fc.array(word, { maxLength: 4 }))
    .map((all) => all.flat().join(" "));
  const lines = everyDirective.split("\n");
  const position = fc.nat(lines.length - 1);

  fc.assert(fc.property(fc.uint8Array({ maxLength: 200, size: "max" }), survives), seeded(500));
  fc.assert(
    fc.property(line, fc.boolean(), (text, isInRoute) =>
      survives(inDomain(isInRoute ? `route /a {\nhandler h\n${text}\n}` : text)),
    ),
    seeded(2500),
  );
  fc.assert(
    fc.property(position, fc.nat(3), word, (index, place, text) => {
      const words = lines[index].trim().split(/\s+/).toSpliced(place, 1, text);
      survives(lines.with(index, words.join(" ")).join("\n"));
    }),
    seeded(400),
  );
});

test("any text that is quoted comes back as it was", () => {
  const text = joined([..." \t\"'\\#${}=aé😀\u00a0", "${A}", "$A"], { minLength: 1, maxLength: 10 });
  const withoutVariables = (value) => value.replace(/\$(?=\{)|^\$(?=\$*[A-Za-z_])/g, "$$$$");
  fc.assert(
    fc.property(text, (value) => {
      const escaped = withoutVariables(value);
      const forms = [`"${escaped.replace(/["\\]/g, "\\$&")}"`, ...(value.includes("'") ? [] : [`'${escaped}'`])];
      for (const form of forms) {
        const { modules, privsep } = load(withServer(`load app.ts ${form} # "\nrunas ${form}`));
        assert.deepEqual([modules[0].onload.name, privsep.worker.runas.user], [value, value]);
      }
    }),
    seeded(500),
  );
});

test("a path that is a directive's only value needs no quotes for its spaces", () => {
  for (const written of ["my  server.pid", '"my  server.pid"', "my \tserver.pid # not this"]) {
    assert.equal(load(withServer(`pidfile ${written}`)).pidFile, join(directory, "my  server.pid"));
  }
});

test("sizes and times may carry units", () => {
  const sizes = { 512: 512, "512B": 512, "16k": 16_384, "1.5 MiB": 1_572_864, "2GB": 2 ** 31, "1t": 2 ** 40 };
  for (const [text, bytes] of Object.entries(sizes))
    assert.equal(load(withServer(`http_body_max ${text}`)).http.bodyMax, bytes);
  const times = { 30: 30_000, 0.5: 500, "250ms": 250, "5m": 300_000, "2 hours": 7_200_000, "0.1ms": 1, 0: 0 };
  for (const [text, time] of Object.entries(times)) {
    assert.equal(load(withServer(`http_keepalive_time ${text}`)).http.keepAliveTime, time);
  }
  const refused = ["10s", "1,024", "1.024", "1 024", "-1", "1e6", "k"];
  assertErrors(refused.map((text) => [withServer(`http_body_max ${text}`), 1, /is not a size|unexpected "024"/]));
});

test("a validator's regular expression is the rest of the line, as in Kore", () => {
  for (const pattern of [
    "^[a-z #]+$",
    "^issue #[0-9]+$",
    "^a # b$",
    "#[0-9a-f]{6}",
    '"[^"]*"',
    "^it's \"open$",
    "'",
    "^a  b\\\\ \\. c{2,3}$",
    "^[ { #]$",
    "^\\$ [$a-z]+ [${}]$",
  ]) {
    assert.equal(regexOf(pattern), pattern);
    assert.deepEqual(load(withServer(`validator v regex ${pattern}`)).notices, []);
  }
  assert.equal(regexOf("^a\tb$"), "^a b$");
  assert.equal(regexOf("^[ #]+$  # blanks, or ${MARKS}"), "^[ #]+$");
  assert.equal(regexOf('"^a\\\\ \\"b" # quoted'), '^a\\\\ "b');
  const ambiguous = assertNotice(withServer("validator v regex [0-9]+ # digits"), 1, /part of the regular expression/);
  assert.equal(ambiguous.validators[0].pattern, "[0-9]+ # digits");
  assertNotice(withServer("validator v regex ^\\d+$"), 1, /a digit is \[0-9\]/);
  assertNotice(withServer("validator v regex ^[\\w.]+$"), 1, /as plain characters/);
});

test("a path's regular expression keeps its characters, in quotes or not", () => {
  const patternOf = (written) => load(inDomain(`return ${written} 403 # no`)).domains[0].rules[0].pattern;
  for (const pattern of ["^/a#b", "[\"']", "^/a\\\\b\\.c{2}$", '^/"a"']) assert.equal(patternOf(pattern), pattern);
  assert.equal(patternOf('"^/my files/\\\\\\.x"'), "^/my files/\\\\\\.x");
});

test("$NAME and ${NAME} mean the same wherever a value starts", () => {
  const environment = { ADDRESS: " ::1  80 ", PORT: "81", FILE: 'a "b" #c', DB: "host=db user=$u", RE: "^a #b" };
  for (const written of [(name) => `$${name}`, (name) => `\${${name}}`, (name) => `\${${name}:-unused one}`]) {
    const { servers, pidFile, logFile, pgsql, validators, modules } = load(
      `server s {\nbind ${written("ADDRESS")} # both\nbind ::1 ${written("PORT")}\n}
      pidfile ${written("FILE")}
      logfile ${written("FILE")}/log
      load app.ts ${written("FILE")}
      pgsql a ${written("DB")}
      validator v regex ${written("RE")} # a comment`,
      environment,
    );
    assert.deepEqual(servers[0].bindings, [
      { host: "::1", port: 80 },
      { host: "::1", port: 81 },
    ]);
    assert.deepEqual(
      [pidFile, logFile, modules[0].onload.name, pgsql.databases[0].conninfo, validators[0].pattern],
      [
        join(directory, environment.FILE),
        join(directory, environment.FILE, "log"),
        environment.FILE,
        environment.DB,
        environment.RE,
      ],
    );
  }
});

test("${NAME} works inside any value, with a default for when it is unset or empty", () => {
  const environment = { SECRET: "a b", EMPTY: "" };
  const { servers, http, pgsql } = load(
    "server s {\nbind ${ADDRESS:-::1 80}\n}\nhttp_server_version v${EMPTY:-1} (${SECRET})${EMPTY}\npgsql a password='${SECRET}' port=${P:-5}",
    environment,
  );
  assert.deepEqual(servers[0].bindings, [{ host: "::1", port: 80 }]);
  assert.equal(http.serverVersion, "v1 (a b)");
  assert.equal(pgsql.databases[0].conninfo, "password='a b' port=5");
  assert.equal(regexOf("^${SECRET}{2}$", environment), "^a b{2}$");

  assertErrors([
    [withServer("workers $COUNT"), 1, /"COUNT" is not set; set it, or write \$\{COUNT:-DEFAULT\}/],
    [withServer("pgsql a password=${constructor}"), 1, /"constructor" is not set/],
    [withServer("pidfile ${A-b}"), 1, /malformed/],
    [inDomain("static /admin h ${GUARD:-}"), 2, /value is empty/],
  ]);
  assert.match(errorOf(inDomain("redirect ^/ 301 /${TO}"), { TO: "a\r\nb" }), /invisible character U\+000D/);
});

test("a dollar sign that Kore takes as text stays text", () => {
  const { rules, routes } = load(inDomain("redirect ^/a$ 301 $qs\nredirect ^/(b) 301 $1$qs\nstatic /$metadata h"))
    .domains[0];
  assert.deepEqual([rules[0].target, rules[1].target, routes[0].path], ["$qs", "$1$qs", "/$metadata"]);
  const { pgsql } = assertNotice(withServer("pgsql a user=$USER"), 1, /write \$\{USER\}/, { USER: "u" });
  assert.equal(pgsql.databases[0].conninfo, "user=$USER");
});

test("braces must pair up, but a spare one at the top level only gets a notice", () => {
  assertErrors([
    ["server s {\nbind ::1 1\n", 1, /never closed/],
    [inDomain("route /a {\nhandler h\nroute /b {"), 4, /cannot stand inside the route block of kore.conf:2/],
    [withServer("server s\n{"), 1, /needs a block/],
    [withServer("domain a\n{"), 2, /at the end of the line/],
    [withServer("domain a\nattach main\n}"), 1, /needs a "\{" for the "\}" at kore.conf:3/],
    [inDomain("route /a\nhandler h\n}"), 2, /needs a block/],
    [withServer("workers 2 {\n}"), 1, /takes no block/],
    [withServer("domain a {\n} workers 2"), 2, /alone on its line/],
  ]);
  assertNotice(withServer("}"), 1, /closes no block/);
  const { workers, authentications } = load(
    inDomain(`workers 3\nvalidator v function f
      authentication a {\nauthentication_type request\nauthentication_validator v\n}`),
  );
  assert.deepEqual([workers.count, authentications.length], [3, 1]);
});

test("include reads files in place, in the order of their names, and errors name the file that has them", () => {
  writeFiles(directory, {
    "routes/20.conf": Buffer.from("static /b h\r\n", "utf16le"),
    "routes/10.conf": "static /a h",
    "odd [1].conf": "workers 7",
    "loop.conf": "include kore.conf",
    "closes.conf": "\n}",
    "opens.conf": "route /a {",
  });
  const { domains, workers } = load(inDomain("include routes/*.conf\nstatic /c h\ninclude odd [1].conf"));
  assert.deepEqual([...domains[0].routes.map(({ path }) => path), workers.count], ["/a", "/b", "/c", 7]);
  assert.match(errorOf("include absent.conf"), /^kore.conf:1: cannot read "absent.conf": no such file/);
  assert.match(errorOf("include loop.conf"), /^loop.conf:1: "kore.conf" includes itself/);
  assert.match(errorOf(inDomain("include closes.conf")), /^closes.conf:2: .* another file opened/);
  assert.match(errorOf(inDomain("include opens.conf")), /^opens.conf:1: .* never closed/);
});

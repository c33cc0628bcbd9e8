import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { assertErrors, directory, errorOf, load, withServer } from "../support/settings.ts";

test("a secret's hosts are normalised, and its file starts from the app's directory", () => {
  const block =
    "app shop {\nrun server.js\nsecret KEY ../key API.example.com. b.test:8443 ::1 [::1]:444\ndirectory public\n}";
  const { apps, secrets } = load(withServer(`${block}\nsecret KEY keys/key 127.0.0.1\nsecret_header X-Key`));
  const hosts = [
    { host: "api.example.com", port: 443 },
    { host: "b.test", port: 8443 },
    { host: "::1", port: 443 },
    { host: "::1", port: 444 },
  ];
  assert.deepEqual(apps[0].secrets, { entries: [{ name: "KEY", path: join(directory, "key"), hosts }], headers: [] });
  assert.deepEqual([secrets.entries[0].path, secrets.headers], [join(directory, "keys/key"), ["x-key"]]);
});

test("the workers' secret implies outbound_strict, and an app's does not", () => {
  const isStrict = (lines) => load(withServer(lines)).outbound.isStrict;
  assert.equal(isStrict("secret KEY key a.test\noutbound_strict no"), true);
  assert.equal(isStrict("app shop {\nrun server.js\nsecret KEY key a.test\n}"), false);
});

test("a secret_header must stand in the same block as a secret", () => {
  const app = (line) => `app shop {\nrun server.js\n${line}\n}`;
  assertErrors([
    [withServer(`secret_header x-key\n${app("secret KEY key a.test")}`), 1, /in the same block as its "secret"/],
    [withServer(`${app("secret_header x-key")}\nsecret KEY key a.test`), 3, /in the same block as its "secret"/],
  ]);
  assert.deepEqual(load(withServer("secret_header x-key\nsecret KEY key a.test")).secrets.headers, ["x-key"]);
});

test("a mistake in a secret's line is named", () => {
  assertErrors(
    [
      ["secret KEY key", /HOST/],
      ["secret 1KEY key a.test", /cannot name a variable/],
      ["secret KEY key *.a.test", /name each host/],
      ["secret KEY key https://a.test", /without https/],
      ["secret KEY key a.test 8443", /api.example.com:8443/],
      ...["a.test:0", "a.test:70000", "me@a.test", "a.test,b.test"].map((host) => [
        `secret KEY key ${host}`,
        /not a host/,
      ]),
      ["secret_header x-key:", /cannot name a header/],
      ["secret_header Host", /not a header for credentials/],
    ].map(([line, pattern]) => [withServer(line), 1, pattern]),
  );
  assertErrors([[withServer("secret KEY a a.test\nsecret KEY b b.test"), 2, /already declared/]]);
  assert.doesNotMatch(errorOf(withServer("secret KEY=made-up-value a.test")), /made-up-value/);
});

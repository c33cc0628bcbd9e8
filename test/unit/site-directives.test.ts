import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { commands } from "../../cli/commands.ts";
import { directives } from "../../settings/directives/index.ts";
import { repository } from "../support/server.ts";
import { assertErrors, inDomain, withServer } from "../support/settings.ts";

/** Each case is a domain's lines, of which the last is to blame. */
function assertRefused(cases) {
  assertErrors(Object.entries(cases).map(([lines, cause]) => [inDomain(lines), lines.split("\n").length + 1, cause]));
}

test("mistakes in header, compress and error_page are refused", () => {
  assertRefused({
    "header x-a": /a value is missing/,
    "header X-A: b": /"X-A:" is not a header's name/,
    "header +x-a b": /is not a header's name/,
    "header content-length 1": /only the server sets it/,
    "header x-a é": /printable ASCII/,
    "header cache-control public, max-age=60": /goes in quotes/,
    "header content-security-policy default-src 'self'": /goes in quotes/,
    "header content-security-policy default-src https://a.test": /goes in quotes/,
    "header -x-a value": /not a pattern/,
    "header x-a b ^/(": /not a usable regular expression/,
    "compress gzip": /neither yes nor no/,
    "error_page 200 a.html": /from 400 to 599/,
    "error_page a.html": /from 400 to 599/,
    "error_page 404": /a value is missing/,
    "error_page 404 a.html\nerror_page 500 404 b.html": /404 already has a page, at kore.conf:2/,
  });
  assertErrors([[inDomain("route / {\nhandler h\nheader x-a b\n}"), 4, /applies to the whole domain/]]);
});

test("mistakes in fallback are refused", () => {
  assertRefused({
    "fallback /index.html": /has no filemap/,
    "fallback http://127.0.0.1:1": /has no filemap/,
    "filemap / public\nfallback index.html": /must start with "\/"/,
    "filemap / public\nfallback /": /names no file/,
    "filemap / public\nfallback /.page": /is hidden/,
    "filemap / public\nfallback /gone.html": /cannot use .*gone.html/,
    "filemap /app/ public\nfallback /index.html": /no filemap serves .* such as \/app\/index.html/,
    "filemap / public\nfallback /index.html\nfallback /index.html": /at kore.conf:2 already has a fallback/,
    "filemap / public\nfallback /index.html\nfallback app:shop": /already has a fallback/,
    "filemap / public\nfallback localhost:3000": /is not an upstream/,
    "filemap / public\nfallback app:shop": /no app is named "shop"/,
  });
});

test("mistakes in passwords, addresses, sizes and the rest are refused", () => {
  assertRefused({
    allow_from: /a value is missing/,
    "allow_from example.com": /is not an address/,
    "allow_from 10.0.0.0/33": /is not an address/,
    "allow_from 10.0.0.1, 10.0.0.2": /"10.0.0.1," is not an address/,
    "body_max lots": /is not a size/,
    "basic_auth staff": /a value is missing/,
    'basic_auth "a b" file': /takes only letters/,
    "basic_auth a file\nbasic_auth a other": /already declared at kore.conf:2/,
    "basic_auth staff file\nfilemap / public staf": /did you mean "staff"/,
    "accesslog_format clf": /not one of kore, json/,
    "filemap / public {\nhandler h": /the filemap block of kore.conf:2 takes only allow_from, body_max, rate_limit/,
    "filemap / public {\nheader x-a b": /takes only/,
  });
  const authentication =
    "authentication a {\nauthentication_type request\nauthentication_validator v\n}\nvalidator v function f";
  assertErrors([
    [withServer(`basic_auth a file\n${authentication}`), 1, /also declared at kore.conf:2/],
    ["server s {\nbind ::1 1\nproxy_protocol yes\n}", 3, /add "trusted_proxies/],
  ]);
});

test("each line that is offered for nginx, Caddy and pm2 is a directive or a command", () => {
  const page = readFileSync(join(repository, "docs/guides/from-nginx-caddy-pm2.md"), "utf8");
  const lines = page.match(/[^|]+(?=\|$)/gm).flatMap((cell) => cell.split("`").filter((_, index) => index % 2 === 1));
  const exists = ([name, command]) =>
    name === "redoubt" ? command in commands : directives.some((each) => each.name === name);
  assert.ok(lines.length > 40);
  assert.deepEqual(
    lines.filter((line) => !exists(line.split(" "))),
    [],
  );
});

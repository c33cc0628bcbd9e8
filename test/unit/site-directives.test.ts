import { test } from "node:test";
import { assertErrors, inDomain } from "../support/settings.ts";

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

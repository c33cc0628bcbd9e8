import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { loadSettings } from "../../settings/load.ts";
import { makeDirectory, site } from "../support/server.ts";

function load(lines) {
  const directory = makeDirectory({ "redoubt.conf": `${lines}\n${site({ load: "" })}` });
  return loadSettings({ file: join(directory, "redoubt.conf"), directory, environment: {} }).settings.files;
}

test("http_media_type takes parameters, and extensions in any case with or without a dot", () => {
  assert.deepEqual(load(`http_media_type "text/x-a; charset=utf-8" .A b`).mediaTypes, [
    { type: "text/x-a; charset=utf-8", extensions: ["a", "b"] },
  ]);
});

for (const [lines, message] of [
  ["http_media_type html text/html", /:1: http_media_type: "html" is not a media type/],
  ["http_media_type text/é a", /is not a media type/],
  ["http_media_type text/html; charset=utf-8 html", /is not a media type .*"text\/html; charset=utf-8"/],
  ["http_media_type text/html", /a value is missing/],
  ["http_media_type application/gzip tar.gz", /"tar.gz" is not a single extension/],
  ["http_media_type a/b x\nhttp_media_type c/d X", /:2: http_media_type: "x" already has the type a\/b/],
  ["filemap_ext html", /"html" is not an extension with its dot/],
  ["filemap_index ../index.html", /is not a file's name/],
]) {
  test(`${JSON.stringify(lines)} is refused with its cause`, () => assert.throws(() => load(lines), message));
}

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";

const root = new URL("../../", import.meta.url);
const read = (url) => readFileSync(url, "utf8");
const captures = (text, pattern) => [...text.matchAll(pattern)].map((match) => match[1]);

/** From the source, since types leave no trace at run time. */
function exportsOf(url) {
  const source = read(url);
  return [
    ...captures(source, /^export (?:abstract |async )?(?:function\*?|class|const|let|interface|type) (\w+)/gm),
    ...captures(source, /^export (?:type )?\{([^}]*)\}/gm).flatMap((list) => captures(list, /(\w+)\s*(?:,|$)/g)),
    ...captures(source, /^export (?:type )?\* from "(.+)"/gm).flatMap((path) => exportsOf(new URL(path, url))),
  ];
}

const entries = Object.values(JSON.parse(read(new URL("package.json", root))).exports).map(
  (entry) => new URL(entry.default.replace(/dist\/(.*)\.js$/, "$1.ts"), root),
);

test("docs/reference/api.md has a row for every export, and for nothing else", async () => {
  const exported = new Set(entries.flatMap(exportsOf));
  for (const entry of entries) {
    for (const name of Object.keys(await import(entry))) assert.ok(exported.has(name), `${name} was overlooked`);
  }
  const firstCells = captures(read(new URL("docs/reference/api.md", root)), /^\| (`.*?) \|/gm);
  const listed = new Set(firstCells.flatMap((cell) => captures(cell, /`(?:new )?(\w+)[^`]*`/g)));
  assert.deepEqual([...exported.difference(listed)], [], "these exports are missing from docs/reference/api.md");
  assert.deepEqual([...listed.difference(exported)], [], "docs/reference/api.md lists these, which are not exported");
});

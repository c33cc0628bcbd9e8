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

test("docs/api.md has a row for every export, and for nothing else", async () => {
  const exported = new Set(entries.flatMap(exportsOf));
  for (const entry of entries) {
    for (const name of Object.keys(await import(entry))) assert.ok(exported.has(name), `${name} was overlooked`);
  }
  const firstCells = captures(read(new URL("docs/api.md", root)), /^\| (`.*?) \|/gm);
  const listed = new Set(firstCells.flatMap((cell) => captures(cell, /`(?:new )?(\w+)[^`]*`/g)));
  assert.deepEqual([...exported.difference(listed)], [], "these exports are missing from docs/api.md");
  assert.deepEqual([...listed.difference(exported)], [], "docs/api.md lists these, which are not exported");
});

test("the links of the reference and of the guide from Kore lead to pages and headings that exist", () => {
  const anchorOf = (heading) => `#${heading.toLowerCase().replaceAll(" ", "-")}`.replace(/(?!^)[^\w-]/g, "");
  for (const page of ["docs/api.md", "docs/from-kore.md"].map((path) => new URL(path, root))) {
    for (const link of captures(read(page), /\]\(([^):]*\.md[^)]*|#[^)]+)\)/g)) {
      const target = new URL(link, page);
      const anchors = captures(read(target), /^#+ (.+)/gm).map(anchorOf);
      assert.ok(target.hash === "" || anchors.includes(target.hash), `${link} leads to no heading`);
    }
  }
});

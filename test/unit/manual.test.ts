import assert from "node:assert/strict";
import { dirname, join } from "node:path";
import { test } from "node:test";
import { pages, parse, projectFiles, read } from "../support/manual.ts";

const captures = (text, pattern) => [...text.matchAll(pattern)].map((match) => match[1]);

/** As GitHub makes them: a repeated heading gets a number. */
function anchorsOf(page) {
  const slugs = captures(parse(page).prose, /^#+ (.+)/gm).map((heading) =>
    heading
      .replace(/\]\([^)]*\)/g, "")
      .toLowerCase()
      .replace(/[^\p{L}\p{N}_ -]/gu, "")
      .replaceAll(" ", "-"),
  );
  return slugs.map((slug, index) => {
    const earlier = slugs.slice(0, index).filter((other) => other === slug).length;
    return earlier ? `${slug}-${earlier}` : slug;
  });
}

function resolves(target) {
  const [path, anchor] = target.split("#");
  if (anchor !== undefined) return pages.includes(path) && anchorsOf(path).includes(anchor);
  return projectFiles.some((file) => file === path || file.startsWith(join(path, "/")));
}

/** Relative links, inline or by reference, as paths from the project's root. */
function linksOf(page) {
  const prose = parse(page).prose.replace(/(`+).*?\1/g, "");
  return [...captures(prose, /\]\(([^)\s]+)/g), ...captures(prose, /^\[[^\]]+\]: +(\S+)/gm)]
    .filter((link) => !/^[a-z]+:/.test(link))
    .map((link) => (link.startsWith("#") ? page + link : join(dirname(page), decodeURI(link))));
}

test("every relative link leads to a file and a heading that exist", () => {
  const links = pages.flatMap((page) => linksOf(page).map((link) => ({ page, link })));
  assert.ok(links.length > 100, "the links were not found");
  assert.deepEqual(
    links.filter(({ link }) => !resolves(link)),
    [],
  );
});

test("every page that source, comments or configuration name exists", () => {
  const named = projectFiles.flatMap((file) =>
    captures(read(file), /\b(docs\/[\w/-]+\.md(?:#[\w-]+)?)/g).map((page) => ({ file, page })),
  );
  assert.ok(named.some(({ file }) => file === "compose.yaml"));
  assert.deepEqual(
    named.filter(({ page }) => !resolves(page)),
    [],
  );
});

test("the index lists every page", () => {
  const listed = ["docs/README.md", ...linksOf("docs/README.md").map((link) => link.split("#")[0])];
  assert.deepEqual(
    pages.filter((page) => page.startsWith("docs/") && !listed.includes(page)),
    [],
  );
});

const messages = captures(read("docs/guides/troubleshooting.md").split("\n## ")[0], /^\| `(.+?)` \|/gm);

test("every message on the troubleshooting page is in the source", () => {
  const lines = projectFiles
    .filter((file) => /^bin\/|\.(ts|cc?)$/.test(file) && !/^(test|bench|examples)\//.test(file))
    .flatMap((file) => read(file).split("\n"))
    .filter((line) => !/^\s*(\/\/|\/?\*|#)/.test(line));
  const isInSource = (message) => {
    const pattern = new RegExp(message.split("…").map(RegExp.escape).join(".*").replace(/^\.\*/, ""));
    return lines.some((line) => pattern.test(line));
  };
  assert.ok(messages.length > 20, "the messages were not found");
  assert.deepEqual(
    messages.filter((message) => !isInSource(message)),
    [],
  );
});

test("the troubleshooting page is in alphabetical order", () => {
  const keys = messages.map((message) => message.replace(/^[… ]+/, "").toLowerCase());
  assert.deepEqual(keys, keys.toSorted());
});

// Which code is left to Node's type stripping.
import assert from "node:assert/strict";
import { globSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { stripGraph } from "../../base/typescript/stripping.ts";
import { makeDirectory, repository } from "../support/server.ts";

const OTHERS = {
  "package.json": "{}",
  "values.ts": "export const { a, b: [c] } = { a: 1, b: [2] }, d = 3; export type T = 1; export default 1;",
  "star.ts": "export * from './values.ts'; export * from './star.ts';",
  "common.ts": "exports.a = 1;",
  "enum.ts": "export enum E {}",
  "data.json": "{}",
};

function stripped(source) {
  const path = join(makeDirectory({ ...OTHERS, "main.ts": source }), "main.ts");
  return stripGraph(path, () => false)?.get(path).code;
}

test("what Node can run needs no compiler, and is not changed", () => {
  for (const source of [
    `import x, { a, c as e, d } from "./values.ts"; x(...a, \`\${e}\`, { d });`,
    `import { a, c } from "./star.ts"; f(1 ? a : 2, { b: c });`,
    `import { a } from "./common.ts"; export { a };`,
    `import { a } from "./values.ts"; eval("a");`,
    `import{a}from"./values.ts";import*as all from"./values.ts";a(all)`,
    `import data from "./data.json" with { type: "json" };`,
    `export const text = ["@", \`@ import x from "absent"\`, /@"/]; // @ import "absent"`,
    `export const accessor = 1; for (const each of accessor) o.import("absent");`,
    `export const isMain = typeof require !== "undefined" && require.main === module;`,
    `export const __dirname = process.cwd(); f(__dirname);`,
    `export const late = () => import("./enum.ts");`,
  ]) {
    assert.equal(stripped(source), source);
  }
});

test("what Node would fail on goes to the compiler", () => {
  for (const source of [
    `import "./enum.ts";`,
    `import "./values";`,
    `import "./values.js";`,
    `import "@/values";`,
    `import { T } from "./values.ts";`,
    `export { T } from "./star.ts";`,
    `interface I {} export { I };`,
    `import data from "./data.json";`,
    `@decorator class A {}`,
    `class A { accessor a = 1 }`,
    `export const here = __dirname;`,
    `export const isMain = require.main === module;`,
    `import * as assert from "node:assert"; assert(1);`,
  ]) {
    assert.equal(stripped(source), undefined, source);
  }
});

test("a package's name that is used only as a type is left out, and all else keeps its place", () => {
  const code = stripped(`import { Server, get, Agent as A } from "node:http"; /* Server */ get({ Server: o.A } as A);`);
  assert.equal(code, `import {         get,            } from "node:http"; /* Server */ get({ Server: o.A }     );`);
});

test("no example needs the compiler", () => {
  const paths = globSync(join(repository, "{examples,cli/template/app}/**/*.ts"));
  assert.ok(paths.length > 10);
  assert.deepEqual(
    paths.filter((path) => !stripGraph(path, () => false)),
    [],
  );
});

// Small projects, one for each way of writing TypeScript. Each main.ts defines `result`, and the test adds how it is read.
import { symlinkSync } from "node:fs";
import { join } from "node:path";
import { writeFiles } from "./server.ts";

export function writeProject(directory, { files, links = {} }, ending) {
  writeFiles(directory, { ...files, "main.ts": `${files["main.ts"]}\n${ending}` });
  for (const [name, target] of Object.entries(links)) symlinkSync(target, join(directory, name));
  return directory;
}

const json = JSON.stringify;
const esm = json({ type: "module" });
const tsconfig = (compilerOptions, rest = {}) => json({ compilerOptions, ...rest });

/** Enough of reflect-metadata to see what is emitted. */
const metadata = `
export const seen: Record<string, string[]> = {};
Reflect.metadata = (key: string, value: any) => (target: any) => {
  if (key === "design:paramtypes") seen[target.name] = value.map((type: any) => type?.name ?? "undefined");
};
export const Injectable = (): any => () => {};
export const Inject = (_token?: unknown): any => () => {};`;

const decorated = {
  "metadata.ts": metadata,
  "types.ts": `
    export interface Options { a: 1 }
    export type Draft = Partial<Options>;
    export type Names = string[];
    export enum Role { Admin = "admin" }
    export class Store {}`,
  "node_modules/web/package.json": json({ main: "index.js" }),
  "node_modules/web/index.js": "exports.Client = class Client {};",
  "main.ts": `
    import { Client, Request } from "web";
    import { Event } from "only-types";
    import { Inject, Injectable, seen } from "./metadata";
    import { Draft, Names, Options, Role, Store } from "./types";
    @Injectable()
    class Service {
      constructor(@Inject() s: Store, o: Options, d: Draft, n: Names, r: Role, c: Client, q: Request, e: Event, t: Date) {}
    }
    const result = seen.Service;`,
};
const parameterTypes = ["Store", "Object", "Object", "Array", "String", "Client", "Object", "Object", "Date"];
const legacy = { experimentalDecorators: true, emitDecoratorMetadata: true };

const fields = `
  class Base { constructor() { (this as any).name = "base"; } }
  export class Child extends Base { name!: string; }`;
const usesFields = `import { Child } from "./fields"; const result = new Child().name ?? "redefined";`;

const jsxRuntime = {
  "node_modules/view/package.json": json({ exports: { "./jsx-runtime": "./runtime.js" } }),
  "node_modules/view/runtime.js": "exports.jsx = exports.jsxs = (tag, { children }) => [tag, children];",
};

export const projects = {
  syntax: {
    files: {
      "package.json": esm,
      "constants.ts": "export const enum Size { Small = 1, Large = Small * 10 }",
      "ambient.d.ts": "export declare const enum Ambient { One = 1 } export interface Shape {}",
      "main.ts": `
        import { Size } from "./constants.ts";
        import { Ambient, Shape } from "./ambient";
        import path = require("node:path");
        enum Colour { Red, Green }
        namespace Geometry { export const sides = <number>4; }
        class Point { constructor(public x: number, private readonly y = 2) {} }
        const closed: string[] = [];
        { using _file = { [Symbol.dispose]: () => closed.push("closed") }; }
        const result = [Colour[1], Geometry.sides, { ...new Point(1) }, Size.Large, Ambient.One, path.sep, closed];`,
    },
    expected: ["Green", 4, { x: 1, y: 2 }, 10, 1, "/", ["closed"]],
  },
  imports: {
    files: {
      "package.json": json({ type: "module", imports: { "#lib/*": "./lib/*" } }),
      "bare.ts": "export default 'bare';",
      "output.ts": "export default 'source';",
      "output.js": "export default 'stale output';",
      "user.service.ts": "export default 'dotted';",
      "folder/index.ts": "export default 'index';",
      "module.mts": "export default 'mts' as string;",
      "common.cts": "const name: string = 'cts'; export = name;",
      "lib/hash.ts": "export default 'hash';",
      "plain.js": "export { default } from './bare';",
      "late.ts": "export default 'late';",
      "data.json": json({ version: 3 }),
      "node_modules/old/package.json": "{}",
      "node_modules/old/deep.js": "module.exports = 'deep';",
      "main.ts": `
        import a from "./bare"; import b from "./output.js"; import c from "./user.service"; import d from "./folder";
        import e from "./module.mjs"; import f from "./common.cjs"; import g from "#lib/hash"; import h from "./plain.js";
        import i from "old/deep"; import data, { version } from "./data.json";
        const result = [a, b, c, d, e, f, g, h, i, data, version, (await import("./late")).default];`,
    },
    expected: ["bare", "source", "dotted", "index", "mts", "cts", "hash", "bare", "deep", { version: 3 }, 3, "late"],
  },
  aliases: {
    files: {
      "package.json": esm,
      "tsconfig.json": `\uFEFF{
        // Comments, and trailing commas.
        "extends": ["@company/tsconfig/base.json", "./config/paths",],
        "compilerOptions": { "optionOfTheFuture": true, },
      }`,
      "config/paths.json": tsconfig({
        baseUrl: "../src",
        paths: { "@/*": ["none/*", "*"], "@/deep/*": ["other/*"], one: ["a.ts"] },
      }),
      "node_modules/@company/tsconfig/package.json": "{}",
      "node_modules/@company/tsconfig/base.json": tsconfig({ target: "es2019" }),
      "src/a.ts": "export default 'a';",
      "src/other/b.ts": "export default 'b';",
      "src/fields.ts": fields,
      "main.ts": `
        import a from "@/a"; import b from "@/deep/b.js"; import one from "one"; import { Child } from "fields";
        const result = [a, b, one, new Child().name];`,
    },
    expected: ["a", "b", "a", "base"],
  },
  references: {
    files: {
      "package.json": esm,
      "tsconfig.json": json({ files: [], references: [{ path: "./tsconfig.app.json" }] }),
      "tsconfig.app.json": tsconfig({ paths: { "~/*": ["./src/*"] } }, { include: ["*.ts", "src"] }),
      "src/a.ts": "export default 'a';",
      "main.ts": `import result from "~/a";`,
    },
    expected: "a",
  },
  types: {
    files: {
      "package.json": esm,
      "types.ts": "export interface User {} export type Id = string; export const real = 1;",
      "barrel.ts": `
        export { User, real } from "./types.ts";
        import { Id } from "./types.ts";
        export { Id };
        export { ParsedPath, sep } from "node:path";`,
      "main.ts": `
        import { Id, real, sep, User } from "./barrel.ts";
        import { IncomingHttpHeaders } from "node:http";
        /** A User has an Id. */
        const result: (User | Id | IncomingHttpHeaders)[] = [real, sep];`,
    },
    expected: [1, "/"],
  },
  verbatim: {
    files: {
      "package.json": esm,
      "tsconfig.json": tsconfig({ verbatimModuleSyntax: true }),
      "effect.ts": "export const unused = 1; globalThis.verbatimEffect = 'kept';",
      "main.ts": `import { unused } from "./effect"; const result = globalThis.verbatimEffect;`,
    },
    expected: "kept",
  },
  elided: {
    files: {
      "package.json": esm,
      "effect.ts": "export const unused = 1; throw new Error('imported');",
      "main.ts": `import { unused } from "./effect"; const result = "dropped";`,
    },
    expected: "dropped",
  },
  definedFields: {
    files: {
      "package.json": esm,
      "tsconfig.json": tsconfig({ target: "es2022" }),
      "fields.ts": fields,
      "main.ts": usesFields,
    },
    expected: "redefined",
  },
  assignedFields: {
    files: {
      "package.json": esm,
      "tsconfig.json": tsconfig({ target: "esnext", useDefineForClassFields: false }),
      "fields.ts": fields,
      "main.ts": usesFields,
    },
    expected: "base",
  },
  metadataInModules: {
    files: { "package.json": esm, "tsconfig.json": tsconfig(legacy), ...decorated },
    expected: parameterTypes,
  },
  metadataInCommonJs: {
    files: { "package.json": "{}", "tsconfig.json": tsconfig({ ...legacy, module: "nodenext" }), ...decorated },
    expected: parameterTypes,
  },
  standardDecorators: {
    files: {
      "package.json": esm,
      "main.ts": `
        const result: string[] = [];
        const note = (_value: unknown, { kind, name }: DecoratorContext) => void result.push(kind + " " + String(name));
        @note class Shop { @note accessor open = true; @note sell() {} }`,
    },
    expected: ["accessor open", "method sell", "class Shop"],
  },
  commonJs: {
    files: {
      "package.json": "{}",
      "tsconfig.json": tsconfig({ ...legacy, module: "commonjs", target: "es2021" }),
      "node_modules/parser/index.js": "module.exports = () => 'called';",
      "metadata.ts": metadata,
      "cats.ts": `
        import { Dogs } from "./dogs"; import { Inject, Injectable } from "./metadata";
        @Injectable() export class Cats { constructor(@Inject(() => Dogs) dogs: Dogs) {} }`,
      "dogs.ts": `
        import { Cats } from "./cats"; import { Inject, Injectable } from "./metadata";
        @Injectable() export class Dogs { constructor(@Inject(() => Cats) cats: Cats) {} }`,
      "setting.ts": "export default globalThis.setEarlier;",
      "data.json": json({ version: 3 }),
      "main.ts": `
        import * as parser from "parser";
        import byDefault from "parser";
        import "./cats";
        import { seen } from "./metadata";
        import { version } from "./data.json";
        globalThis.setEarlier = "in order";
        import setting from "./setting";
        const result = [parser(), byDefault(), seen, version, setting, __filename === __dirname + "/main.ts"];`,
    },
    expected: ["called", "called", { Dogs: ["undefined"], Cats: ["Dogs"] }, 3, "in order", true],
  },
  commonJsByName: {
    files: {
      "package.json": "{}",
      "main.ts": `import { basename } from "node:path"; const result = basename(__filename);`,
    },
    expected: "main.ts",
  },
  moduleByAwait: {
    files: {
      "package.json": "{}",
      "tsconfig.json": tsconfig({ module: "commonjs" }),
      "a.ts": "export default 'a';",
      "main.ts": `import a from "./a"; const result = await a;`,
    },
    expected: "a",
  },
  automaticJsx: {
    files: {
      "package.json": esm,
      "tsconfig.json": tsconfig({ jsx: "react-jsx", jsxImportSource: "view" }),
      ...jsxRuntime,
      "page.tsx": `import item from "./item"; export const page = (title: string) => <h1>{title}{item}</h1>;`,
      "item.jsx": "export default <b>item</b>;",
      "main.ts": `import { page } from "./page.js"; const result = page("title");`,
    },
    expected: ["h1", ["title", ["b", "item"]]],
  },
  classicJsx: {
    files: {
      "package.json": json({ type: "commonjs" }),
      "tsconfig.json": tsconfig({ jsx: "react", jsxFactory: "h", jsxFragmentFactory: "Fragment" }),
      "h.ts": "export const h = (tag, _props, ...children) => [tag, ...children]; export const Fragment = 'fragment';",
      "page.tsx": `import { Fragment, h } from "./h"; export default <><p>text</p></>;`,
      "main.ts": `import page from "./page"; const result = page;`,
    },
    expected: ["fragment", ["p", "text"]],
  },
  workspace: {
    files: {
      "package.json": esm,
      "packages/shared/package.json": json({ type: "module", exports: "./src/index.ts" }),
      "packages/shared/tsconfig.json": tsconfig({ paths: { "@/*": ["./src/*"] } }),
      "packages/shared/src/index.ts": `export * from "@/level";`,
      "packages/shared/src/level.ts": "export enum Level { High = 'linked' } export interface Shape {}",
      "node_modules/copied/package.json": json({ type: "module", main: "index.ts" }),
      "node_modules/copied/index.ts": "export const copied: string = 'copied';",
      "main.ts": `
        import { Level, Shape } from "shared"; import { copied } from "copied";
        const result: Shape = [Level.High, copied];`,
    },
    links: { "node_modules/shared": "../packages/shared" },
    expected: ["linked", "copied"],
  },
  stack: {
    files: {
      "package.json": esm,
      "fail.ts": "enum A { a,\nb }\n\ninterface B {\n}\nexport const fail = (): Error =>\n  new Error(A[0]);",
      "main.ts": `import { fail } from "./fail"; const result = /fail\\.ts:\\d+:\\d+/.exec(fail().stack)[0];`,
    },
    expected: "fail.ts:7:3",
  },
};

// What TypeScript support assumes of Node. test/integration/typescript-apps.slow.ts runs it on an old one.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { getSourceMapsSupport, setSourceMapsSupport } from "node:module";
import { join } from "node:path";
import { test } from "node:test";
import { followSourceMapOf, stripTypes } from "../../base/typescript/runtime.compat.ts";
import { makeDirectory, repository } from "../support/server.ts";

test("runtime.compat.ts: stripping throws on an enum, and source maps can be followed outside packages alone", (t) => {
  assert.throws(() => stripTypes("enum A {}"), { code: "ERR_UNSUPPORTED_TYPESCRIPT_SYNTAX" });
  t.after(() => setSourceMapsSupport(false));
  followSourceMapOf("/a.ts");
  assert.deepEqual({ ...getSourceMapsSupport() }, { enabled: true, nodeModules: false, generatedCode: false });
  followSourceMapOf("/node_modules/a/a.ts");
  followSourceMapOf("/a.ts");
  assert.equal(getSourceMapsSupport().nodeModules, true);
});

test("hooks.compat.ts: hooks resolve and supply the code for both import and require", () => {
  const cwd = makeDirectory({ "a.tsx": "", "b.tsx": "", "c.tsx": "", "d.json": "4" });
  const script = `
    import { registerLoader } from ${JSON.stringify(join(repository, "base/typescript/hooks.compat.ts"))};
    const code = {
      a: { format: "module", source: "import { c } from 'b'; import d from './d.json'; console.log(c, d);" },
      b: { format: "commonjs", source: "exports.c = require('c');" },
      c: { format: "commonjs", source: "module.exports = 3;" },
    };
    registerLoader({
      handlesImportsOf: (path) => path.endsWith(".tsx"),
      resolveFirst() {},
      resolveLast: (name) => process.cwd() + "/" + name + ".tsx",
      noteImport() {},
      load: (path) => code[path.at(-5)],
    });
    await import("./a.tsx");`;
  assert.equal(
    execFileSync(process.execPath, ["--input-type=module", "-e", script], { cwd, encoding: "utf8" }),
    "3 4\n",
  );
});

/** Runs a script after it has imported `names` from a file that expects to be bundled as CommonJS. */
function runWith(names, path, script, files) {
  const source = `
    globalThis.require = process.getBuiltinModule("node:module").createRequire(process.cwd() + "/");
    globalThis.__filename = process.cwd() + "/hooks.mjs";
    globalThis.__dirname = ${JSON.stringify(join(repository, "dist/processes/app/typescript"))};
    const { ${names} } = await import(${JSON.stringify(join(repository, path))});
    ${script}`;
  const options = { cwd: makeDirectory(files), encoding: "utf8", stdio: "pipe" };
  return execFileSync(process.execPath, ["--input-type=module", "-e", source], options);
}

test("spawn.compat.ts: a child answers on its standard input without the event loop, and keeps nothing alive", () => {
  const script = `
    const { fd } = spawnBlocking("echo.js");
    const answer = Buffer.alloc(2);
    require("node:fs").writeSync(fd, "hi");
    require("node:fs").readSync(fd, answer);
    console.log(String(answer));`;
  const echo = `const bytes = Buffer.alloc(2); while (require("fs").readSync(0, bytes)) require("fs").writeSync(0, bytes);`;
  assert.equal(
    runWith("spawnBlocking", "processes/app/typescript/spawn.compat.ts", script, { "echo.js": echo }),
    "hi\n",
  );
});

test("old-node.compat.ts: require goes through the extensions and the resolver that it replaces", () => {
  const script = `registerOnOldNode(); console.log(require("./a.ts").a);`;
  const files = {
    "hooks.mjs": "",
    "a.ts": `export { b as a } from "./b";`,
    "b.ts": "enum B { b = 5 } export const { b } = B;",
  };
  assert.equal(runWith("registerOnOldNode", "processes/app/typescript/old-node.compat.ts", script, files), "5\n");
});

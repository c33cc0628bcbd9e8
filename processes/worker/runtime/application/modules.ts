// Imports the application's modules, in a worker or in a task's thread.
import { createRequire } from "node:module";
import { fileURLToPath } from "node:url";
import { log } from "../../../../base/log.ts";
import { registerLoader } from "../../../../base/typescript/hooks.compat.ts";
import { Loader } from "../../../../base/typescript/loader.ts";
import { resolveApiName } from "./resolve-api.compat.ts";

export const COMPILER = "base/typescript/compiler/main.cjs";

/** A module that was compiled to CommonJS gives the exports that its source names, `default` among them. */
type Importer = (url: string) => Promise<Record<string, unknown>>;

/** Once in each thread. `compilerPath` is called only if a file needs the compiler. */
export function prepareImports(api: URL, compilerPath: () => string): Importer {
  const loader = new Loader({
    startCompiler: (...args) => new (loadCompiler(api, compilerPath()).Compiler)(...args),
    warn: (message) => log.warn(message),
  });
  registerLoader(loader);
  resolveApiName(api);
  return async (url) => {
    const exports = await import(url);
    const compiled = exports["module.exports"];
    return compiled?.__esModule && url.startsWith("file:") && loader.isCompiled(fileURLToPath(url))
      ? compiled
      : exports;
  };
}

/** Leaves no reference to it in Node's caches, so that it can be collected. */
function loadCompiler(base: URL, path: string): typeof import("../../../../base/typescript/compiler/main.ts") {
  const require = createRequire(base);
  const exports = require(path);
  delete require.cache[require.resolve(path)];
  return exports;
}

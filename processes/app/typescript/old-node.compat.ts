// For a Node without module.registerHooks. Relies on require.extensions, Module._resolveFilename and module._compile
// for require, and on module.register for import, whose hooks run in a thread of their own.
import Module, { createRequire, type LoadHook, type ResolveHook } from "node:module";
import { pathToFileURL } from "node:url";
import { isMainThread, parentPort } from "node:worker_threads";
import { lazy } from "../../../base/lazy.ts";
import { declaredFormatOf, isSource, SOURCE_EXTENSIONS } from "../../../base/typescript/files.ts";
import { pathOf, resolved } from "../../../base/typescript/hooks.compat.ts";
import { followSourceMapOf } from "../../../base/typescript/runtime.compat.ts";
import { createLoader } from "./loader.ts";

type Compilable = NodeJS.Module & { _compile(source: string, path: string, format?: string): void };
type Resolver = (specifier: string, parent?: NodeJS.Module, ...rest: unknown[]) => string;

export const hasSynchronousHooks: boolean = "registerHooks" in Module;
const { extensions } = createRequire(process.execPath);
const loader = lazy(createLoader);
/** The hooks' thread takes some 10 MiB, so CommonJS goes without it. This file is bundled into the one that has them. */
const hookImports = lazy(() => {
  Module.register(pathToFileURL(__filename));
  return Module;
});

/** tsx, ts-node and their like all claim the extension. */
export function hasOwnLoader(): boolean {
  return extensions[".ts"] !== undefined && extensions[".ts"] !== requireSource;
}

function requireSource(module: NodeJS.Module, path: string): void {
  // What a required ES module imports would bypass the hooks. The main module is handed over to import.
  const mayBeModule = module.id === "." && process.features.require_module;
  const code = hasOwnLoader() ? undefined : loader().load(path, mayBeModule ? undefined : "commonjs");
  if (code) (module as Compilable)._compile(code.source, path, code.format);
  else extensions[".js"](module, path);
}

export function registerOnOldNode(): void {
  // The hooks thread runs --require too.
  if (!isMainThread && !parentPort) return;
  // Not enumerable, or require("./x") in a package would begin to find x.ts.
  for (const extension of SOURCE_EXTENSIONS) {
    Object.defineProperty(extensions, extension, { value: requireSource, writable: true, configurable: true });
  }
  const next: Resolver = Reflect.get(Module, "_resolveFilename").bind(Module);
  const resolveFilename: Resolver = (specifier, parent, ...rest) => {
    const importer = parent?.filename ?? "";
    if (!loader().handlesImportsOf(importer) || hasOwnLoader()) return next(specifier, parent, ...rest);
    let path: string;
    try {
      path = next(loader().resolveFirst(specifier, importer) ?? specifier, parent, ...rest);
    } catch (error) {
      const last = loader().resolveLast(specifier, importer, error);
      if (!last) throw error;
      path = next(last, parent, ...rest);
    }
    loader().noteImport(importer, path);
    return path;
  };
  Reflect.set(Module, "_resolveFilename", resolveFilename);
  followSourceMapOf("");
  if (!Module.register)
    throw new Error(`TypeScript needs Node 20.6 or later; remove the app's "node" line, or name a newer one`);
  hookImportsWhenNeeded();
}

function hookImportsWhenNeeded(): void {
  const prototype = Module.prototype as Compilable;
  const compile = prototype._compile;
  prototype._compile = function (this: Compilable, source, path, format) {
    if (format === "module" || source.includes("import(")) hookImports();
    return compile.call(this, source, path, format);
  };
  const [, script = ""] = process.argv;
  const options = `${process.execArgv} ${process.env.NODE_OPTIONS}`;
  const startsAsCommonJs =
    isSource(script) && declaredFormatOf(script) !== "module" && !/--import|loader/.test(options);
  if (!startsAsCommonJs || !isMainThread || !process.features.require_module) hookImports();
}

export const resolve: ResolveHook = async (specifier, context, next) => {
  const importer = pathOf(context.parentURL);
  if (!loader().handlesImportsOf(importer)) return next(specifier, context);
  const first = loader().resolveFirst(specifier, importer);
  try {
    return resolved(loader(), importer, context, await next(first ? pathToFileURL(first).href : specifier, context));
  } catch (error) {
    const last = loader().resolveLast(specifier, importer, error);
    if (!last) throw error;
    return resolved(loader(), importer, context, await next(pathToFileURL(last).href, context));
  }
};

export const load: LoadHook = (url, context, next) => {
  const path = pathOf(url);
  const code = isSource(path) ? loader().load(path) : undefined;
  if (!code) return next(url, context);
  // CommonJS with a source would get a require that has no cache. Without one it goes through requireSource.
  return { format: code.format, source: code.format === "module" ? code.source : undefined, shortCircuit: true };
};

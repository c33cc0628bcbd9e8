// Puts a Loader into Node's module loaders. Relies on module.registerHooks, which is not yet stable.
import Module, { type ResolveFnOutput, type ResolveHookContext } from "node:module";
import { fileURLToPath, pathToFileURL } from "node:url";
import { isSource } from "./files.ts";
import type { Loader } from "./loader.ts";

export function pathOf(url: string | undefined): string {
  return url?.startsWith("file:") ? fileURLToPath(url) : "";
}

/** Records a resolved import. TypeScript lets JSON be imported without an attribute. */
export function resolved(
  loader: Loader,
  importer: string,
  context: ResolveHookContext,
  found: ResolveFnOutput,
): ResolveFnOutput {
  const path = pathOf(found.url);
  if (path) loader.noteImport(importer, path);
  const lacksAttribute = path.endsWith(".json") && context.importAttributes && !context.importAttributes.type;
  return lacksAttribute ? { ...found, importAttributes: { type: "json" } } : found;
}

/** `standsAside` is asked each time, since an application may register a loader of its own at any point. */
export function registerLoader(loader: Loader, standsAside: () => boolean = () => false): void {
  Module.registerHooks({
    resolve(specifier, context, next) {
      const importer = pathOf(context.parentURL);
      if (!loader.handlesImportsOf(importer) || standsAside()) return next(specifier, context);
      // Only import has attributes, and only require takes no URLs.
      const named = (file: string): string => (context.importAttributes ? pathToFileURL(file).href : file);
      const first = loader.resolveFirst(specifier, importer);
      let found: ResolveFnOutput;
      try {
        found = next(first ? named(first) : specifier, context);
      } catch (error) {
        const last = loader.resolveLast(specifier, importer, error);
        if (!last) throw error;
        found = next(named(last), context);
      }
      return resolved(loader, importer, context, found);
    },
    load(url, context, next) {
      const path = pathOf(url);
      const code = isSource(path) && !context.importAttributes?.type && !standsAside() && loader.load(path);
      return code ? { ...code, shortCircuit: true } : next(url, context);
    },
  });
}

import { registerHooks } from "node:module";

/** Whatever copy of "redoubt" an application has installed, it must talk to this server's, which is at `api`. */
export function resolveApiName(api: URL): void {
  registerHooks({
    resolve: (specifier, context, next) =>
      specifier === "redoubt" ? { url: api.href, format: "module", shortCircuit: true } : next(specifier, context),
  });
}

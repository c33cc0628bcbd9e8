import { registerHooks } from "node:module";

export const API: URL = new URL("../../../api/index.js", import.meta.url);

/** Whatever copy of "redoubt" an application has installed, it must talk to this server. */
export function resolveApiName(): void {
  registerHooks({
    resolve: (specifier, context, next) =>
      specifier === "redoubt" ? { url: API.href, format: "module", shortCircuit: true } : next(specifier, context),
  });
}

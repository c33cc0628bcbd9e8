// Relies on module.registerHooks, which is not yet stable.
import { registerHooks } from "node:module";

/** Makes "redoubt" resolve to this server's own API at `api`, whatever copy the application has installed. */
export function resolveApiName(api: URL): void {
  registerHooks({
    resolve: (specifier, context, next) =>
      specifier === "redoubt" ? { url: api.href, format: "module", shortCircuit: true } : next(specifier, context),
  });
}

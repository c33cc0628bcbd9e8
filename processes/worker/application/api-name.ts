import { registerHooks } from "node:module";
import { pathToFileURL } from "node:url";
import { built } from "../../../native/installation.ts";

export const API: URL = pathToFileURL(built("api", "index.js"));

/** Whatever copy of "redoubt" an application has installed, it must talk to this server. */
export function resolveApiName(): void {
  registerHooks({
    resolve: (specifier, context, next) =>
      specifier === "redoubt" ? { url: API.href, format: "module", shortCircuit: true } : next(specifier, context),
  });
}

import { readFileSync } from "node:fs";
import { join } from "node:path";
import { packageRootOf } from "../base/package-root.compat.ts";

/** The package's directory, whether this code runs from source or from dist/. */
export const installationRoot: string = packageRootOf(import.meta.url);

/** The path of a build product. */
export function built(...segments: string[]): string {
  return join(installationRoot, "dist", ...segments);
}

export const manifest: { version: string; dependencies: Record<string, string> } = JSON.parse(
  readFileSync(join(installationRoot, "package.json"), "utf8"),
);

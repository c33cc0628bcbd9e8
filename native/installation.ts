import { readFileSync } from "node:fs";
import { findPackageJSON } from "node:module";
import { dirname, join } from "node:path";

/** The package's directory, whether this code runs from source or from dist/. */
export const installationRoot: string = dirname(findPackageJSON(import.meta.url) as string);

/** The path of a build product. */
export function built(...segments: string[]): string {
  return join(installationRoot, "dist", ...segments);
}

export const manifest: { version: string; dependencies: Record<string, string> } = JSON.parse(
  readFileSync(join(installationRoot, "package.json"), "utf8"),
);

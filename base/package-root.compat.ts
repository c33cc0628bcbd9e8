// Relies on module.findPackageJSON, which is not yet stable.
import { findPackageJSON } from "node:module";
import { dirname } from "node:path";

export function packageRootOf(moduleUrl: string): string {
  return dirname(findPackageJSON(moduleUrl) as string);
}

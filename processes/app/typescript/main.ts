// Lets an app run TypeScript. It is bundled by itself, so that an app in JavaScript never loads it.
import { registerLoader } from "../../../base/typescript/hooks.compat.ts";
import { createLoader } from "./loader.ts";
import { hasOwnLoader, hasSynchronousHooks, registerOnOldNode } from "./old-node.compat.ts";

// An old Node imports this bundle again in its hooks thread, and looks for these.
export { load, resolve } from "./old-node.compat.ts";

export function install(): void {
  if (hasOwnLoader()) return;
  if (hasSynchronousHooks) registerLoader(createLoader(), hasOwnLoader);
  else registerOnOldNode();
}

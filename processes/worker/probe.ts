// Stands in for a worker in an audit: under a worker's sandbox, it tries to open each key. It runs no application code.
import { closeSync, openSync } from "node:fs";
import { codeOf } from "../../base/errors.ts";
import { connectToParent } from "../../ipc/parent-link.ts";
import { insideJail } from "../../sandbox/enter.ts";

function tryToOpen(path: string): string {
  try {
    closeSync(openSync(insideJail(path) ?? path, "r"));
    return "opened";
  } catch (error) {
    return codeOf(error) ?? "failed";
  }
}

connectToParent({ probe: ({ paths }) => paths.map(tryToOpen) });

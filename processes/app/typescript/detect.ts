// Decides whether a process or thread of an app runs TypeScript. One that does not gets no hooks and loads no more.
import { readFileSync, statSync } from "node:fs";
import { getEnvironmentData, setEnvironmentData } from "node:worker_threads";

const INHERITED = "redoubt:typescript";
const SOURCE = /\.([cm]?ts|[jt]sx)$/;
const RELATIVE_SOURCE = /["'`]\.\.?\/[^"'`\s]+(?<!\.d)\.([cm]?ts|[jt]sx)["'`]/;
/** A script that only starts TypeScript is short. A longer one is a bundle, which may name its sources. */
const MAX_STARTER_SIZE = 32 * 1024;

function startsTypeScript(script: string): boolean {
  try {
    if (script.includes("/node_modules/") || statSync(script).size > MAX_STARTER_SIZE) return false;
    return RELATIVE_SOURCE.test(readFileSync(script, "utf8"));
  } catch {
    return false;
  }
}

export function supportTypeScript(): void {
  const [, script = ""] = process.argv;
  const options = [...process.execArgv, ...(process.env.NODE_OPTIONS?.split(" ") ?? [])];
  const isNeeded =
    getEnvironmentData(INHERITED) || [script, ...options].some((word) => SOURCE.test(word)) || startsTypeScript(script);
  if (!isNeeded) return;
  setEnvironmentData(INHERITED, true);
  // This file is bundled into dist/processes/app/main.cjs.
  const { install }: typeof import("./main.ts") = require(`${__dirname}/typescript/main.cjs`);
  install();
}

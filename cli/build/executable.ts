// Joins the runtime and an archive into one file, and knows such files again.
import { spawnSync } from "node:child_process";
import * as fs from "node:fs";
import { dirname, join } from "node:path";
import { built } from "../../native/installation.ts";
import { WORKER_PROGRAM } from "../../processes/parent/index.ts";
import { NODE_FLAGS } from "../../sandbox/launch.ts";
import type { Index } from "./archive.ts";

export const OUTPUT_DIRECTORY = "build";
/** The last bytes of every executable. */
const MARK = Buffer.from("\0made by redoubt build\0");

export function isBuiltExecutable(path: string): boolean {
  const stats = fs.lstatSync(path);
  if (!stats.isFile() || stats.size < MARK.length) return false;
  const end = Buffer.alloc(MARK.length);
  const fd = fs.openSync(path, "r");
  try {
    fs.readSync(fd, end, { position: stats.size - MARK.length });
    return end.equals(MARK);
  } finally {
    fs.closeSync(fd);
  }
}

/** By rename, so that an earlier one may be running, and a failure leaves it as it was. */
export function writeExecutable(output: string, { index, contents }: { index: Index; contents: Buffer }): void {
  fs.mkdirSync(dirname(output), { recursive: true });
  const workshop = fs.mkdtempSync(join(dirname(output), ".redoubt-build-"));
  const recipe = {
    main: "bootstrap.js",
    mainFormat: "module",
    output: "executable",
    assets: { index: "index", contents: "contents" },
    execArgv: [...NODE_FLAGS, ...(WORKER_PROGRAM.nodeFlags ?? [])],
    // NODE_OPTIONS could load code ahead of the sandbox.
    execArgvExtension: "none",
    disableExperimentalSEAWarning: true,
  };
  try {
    fs.copyFileSync(built("cli/build/bootstrap.js"), join(workshop, recipe.main));
    fs.writeFileSync(join(workshop, "index"), JSON.stringify(index));
    fs.writeFileSync(join(workshop, "contents"), contents);
    fs.writeFileSync(join(workshop, "recipe.json"), JSON.stringify(recipe));
    const { status, signal, stderr, error } = spawnSync(process.execPath, ["--build-sea", "recipe.json"], {
      cwd: workshop,
    });
    if (status !== 0)
      throw error ?? new Error(`Node could not make the executable: ${signal ?? String(stderr).trim()}`);
    fs.appendFileSync(join(workshop, recipe.output), MARK);
    fs.renameSync(join(workshop, recipe.output), output);
  } finally {
    fs.rmSync(workshop, { recursive: true, force: true });
  }
}

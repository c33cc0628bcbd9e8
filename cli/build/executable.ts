// Joins the runtime and an archive into one file, and knows such files again.
import * as fs from "node:fs";
import { dirname, join } from "node:path";
import { built } from "../../native/installation.ts";
import { WORKER_PROGRAM } from "../../processes/parent/index.ts";
import { NODE_FLAGS } from "../../sandbox/launch.ts";
import type { Index } from "./archive.ts";
import { buildSea } from "./sea.compat.ts";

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
  const nodeFlags = [...NODE_FLAGS, ...(WORKER_PROGRAM.nodeFlags ?? [])];
  try {
    fs.copyFileSync(built("cli/build/bootstrap.js"), join(workshop, "bootstrap.js"));
    fs.writeFileSync(join(workshop, "index"), JSON.stringify(index));
    fs.writeFileSync(join(workshop, "contents"), contents);
    buildSea(workshop, { main: "bootstrap.js", assets: ["index", "contents"], nodeFlags, output: "executable" });
    fs.appendFileSync(join(workshop, "executable"), MARK);
    fs.renameSync(join(workshop, "executable"), output);
  } finally {
    fs.rmSync(workshop, { recursive: true, force: true });
  }
}

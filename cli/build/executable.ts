// Joins the runtime and an archive into one file, and recognises such files.
import * as fs from "node:fs";
import { dirname, join } from "node:path";
import { built } from "../../native/installation.ts";
import { WORKER_PROGRAM } from "../../processes/parent/index.ts";
import { NODE_FLAGS } from "../../sandbox/launch.ts";
import type { Index } from "./archive.ts";
import { buildSea } from "./sea.compat.ts";

export const OUTPUT_DIRECTORY = "build";
/** The last bytes of every executable. */
const TRAILER = Buffer.from("\0made by redoubt build\0");

export function isBuiltExecutable(path: string): boolean {
  const stats = fs.lstatSync(path);
  if (!stats.isFile() || stats.size < TRAILER.length) return false;
  const end = Buffer.alloc(TRAILER.length);
  const fd = fs.openSync(path, "r");
  try {
    fs.readSync(fd, end, { position: stats.size - TRAILER.length });
    return end.equals(TRAILER);
  } finally {
    fs.closeSync(fd);
  }
}

/** Writes by rename, so that an earlier executable can be running, and a failure leaves it intact. */
export function writeExecutable(output: string, { index, contents }: { index: Index; contents: Buffer }): void {
  fs.mkdirSync(dirname(output), { recursive: true });
  const scratch = fs.mkdtempSync(join(dirname(output), ".redoubt-build-"));
  const nodeFlags = [...NODE_FLAGS, ...(WORKER_PROGRAM.nodeFlags ?? [])];
  try {
    fs.copyFileSync(built("cli/build/bootstrap.js"), join(scratch, "bootstrap.js"));
    fs.writeFileSync(join(scratch, "index"), JSON.stringify(index));
    fs.writeFileSync(join(scratch, "contents"), contents);
    buildSea(scratch, { main: "bootstrap.js", assets: ["index", "contents"], nodeFlags, output: "executable" });
    fs.appendFileSync(join(scratch, "executable"), TRAILER);
    fs.renameSync(join(scratch, "executable"), output);
  } finally {
    fs.rmSync(scratch, { recursive: true, force: true });
  }
}

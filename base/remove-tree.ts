import { closeSync, constants, openSync, readdirSync, rmdirSync, unlinkSync } from "node:fs";
import { codeOf } from "./errors.ts";

/**
 * Removes a path and all beneath it. Unlike rmSync, it is safe while another process exchanges directories in it for
 * links: it opens each directory without following one, and reaches the entries through that descriptor.
 */
export function removeTree(path: string | Buffer): void {
  try {
    unlinkSync(path);
    return;
  } catch (error) {
    if (codeOf(error) === "ENOENT") return;
    if (codeOf(error) !== "EISDIR") throw error;
  }
  const descriptor = openSync(path, constants.O_DIRECTORY | constants.O_NOFOLLOW);
  try {
    // A name need not be UTF-8.
    const directory = Buffer.from(`/proc/self/fd/${descriptor}/`);
    for (const name of readdirSync(directory, "buffer")) removeTree(Buffer.concat([directory, name]));
  } finally {
    closeSync(descriptor);
  }
  rmdirSync(path);
}

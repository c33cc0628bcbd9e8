// Connects to a listed path, and to no other socket that a link in its place leads to.
import { closeSync, openSync, readlinkSync } from "node:fs";
import { constants } from "node:os";
import { join, relative } from "node:path";
import { isWithin, O_PATH, realPathOf } from "../../base/paths.ts";
import type { EgressConfig } from "../../ipc/egress.ts";
import { native } from "../../native/index.ts";

/** Takes the path as it is outside any chroot. Returns 0 or minus errno. */
export function connectToPath(socket: number, path: string, { root, writable }: EgressConfig): number {
  let pinned: number;
  try {
    // This user may be unable to enter the directories above the root.
    pinned = openSync(root !== undefined && isWithin(path, root) ? relative(root, path) : path, O_PATH);
  } catch (error) {
    return (error as NodeJS.ErrnoException).errno ?? -constants.errno.EIO;
  }
  try {
    const handle = `/proc/self/fd/${pinned}`;
    const expected = placeInWritable(path, writable);
    if (expected !== undefined && readlinkSync(handle) !== expected) return -constants.errno.ELOOP;
    return native.connectSocket(socket, handle);
  } finally {
    closeSync(pinned);
  }
}

/** The operator's links are followed. Once the path has entered a directory where clients write, none is. */
function placeInWritable(path: string, writable: readonly string[]): string | undefined {
  const steps = path.split("/");
  for (let count = 1; count <= steps.length; count++) {
    const real = realPathOf(join("/", ...steps.slice(0, count)));
    if (writable.some((top) => isWithin(real, top))) return join(real, ...steps.slice(count));
  }
  return undefined;
}

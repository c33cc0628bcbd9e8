import { constants, openSync, rmdirSync, unlinkSync } from "node:fs";
import { closing, pinnedEntriesOf } from "./descriptors.ts";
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
  closing(openSync(path, constants.O_DIRECTORY | constants.O_NOFOLLOW), (fd) =>
    pinnedEntriesOf(fd).forEach(removeTree),
  );
  rmdirSync(path);
}

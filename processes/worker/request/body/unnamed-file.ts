// Files without a name, of which nothing remains however the worker ends.
import { randomUUID } from "node:crypto";
import { constants } from "node:fs";
import { type FileHandle, open, unlink } from "node:fs/promises";
import { join } from "node:path";
import { codeOf, failure } from "../../../../base/errors.ts";
import type { HttpSettings } from "../../../../settings/model.ts";
import { givenDirectory } from "../../runtime/application/directories.ts";

const { O_CREAT, O_DIRECTORY, O_EXCL, O_RDWR } = constants;
const O_TMPFILE = 0o20000000 | O_DIRECTORY;

/** Called at the start, so that an unusable directory fails then, and not at the first large upload. */
export async function checkOffloading({ bodyDiskOffload, bodyDiskPath }: HttpSettings): Promise<void> {
  if (bodyDiskOffload > 0) await (await openUnnamedFile(bodyDiskPath)).close();
}

/** `directory` is the value of http_body_disk_path. */
export async function openUnnamedFile(directory: string): Promise<FileHandle> {
  const { path } = givenDirectory(directory);
  try {
    return await open(path, O_TMPFILE | O_RDWR | O_EXCL, 0o600).catch((error) => {
      if (codeOf(error) !== "ENOTSUP") throw error;
      return openAndUnlink(join(path, randomUUID()));
    });
  } catch (error) {
    throw failure(`http_body_disk_path: cannot make a file in ${directory}`, error);
  }
}

/** For file systems without O_TMPFILE, such as overlayfs on older kernels. */
async function openAndUnlink(path: string): Promise<FileHandle> {
  const file = await open(path, O_CREAT | O_RDWR | O_EXCL, 0o600);
  try {
    await unlink(path);
    return file;
  } catch (error) {
    await file.close();
    throw error;
  }
}

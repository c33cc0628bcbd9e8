// Files without a name, of which nothing remains however the worker ends.
import { randomUUID } from "node:crypto";
import { constants } from "node:fs";
import { type FileHandle, open, unlink } from "node:fs/promises";
import { join } from "node:path";
import { causeOf, codeOf } from "../../../ipc/errors.ts";
import { givenDirectory } from "../application/directories.ts";
import { UNNAMED_FILE } from "../policy.ts";

const { O_CREAT, O_DIRECTORY, O_EXCL, O_RDWR } = constants;

/** Takes http_body_disk_path. */
export async function openUnnamedFile(directory: string): Promise<FileHandle> {
  const { path } = givenDirectory(directory);
  const failure = (cause: unknown, advice = ""): Error =>
    new Error(`http_body_disk_path: cannot make a file in ${directory}: ${causeOf(cause)}${advice}`, { cause });
  try {
    return await open(path, UNNAMED_FILE | O_DIRECTORY | O_RDWR | O_EXCL, 0o600);
  } catch (error) {
    if (codeOf(error) !== "ENOTSUP") throw failure(error);
  }
  try {
    return await openAndUnlink(join(path, randomUUID()));
  } catch (error) {
    const advice = `; its file system has no O_TMPFILE, so choose another, or add "pledge tmppath"`;
    throw failure(error, codeOf(error) === "EPERM" ? advice : "");
  }
}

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

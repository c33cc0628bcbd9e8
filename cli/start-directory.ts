// The directory that a command works in, under the name by which the user reached it. A deployment repoints a link
// such as `current`, and only that name leads to the new release.
import { statSync } from "node:fs";
import { isAbsolute, resolve } from "node:path";
import { failure } from "../base/errors.ts";

/** $PWD if it names the working directory, and otherwise the real path. */
export function startDirectory(): string {
  const { PWD = "" } = process.env;
  try {
    const [named, actual] = [statSync(PWD, { bigint: true }), statSync(".", { bigint: true })];
    const isPlain = isAbsolute(PWD) && !PWD.split("/").includes("..");
    if (isPlain && named.dev === actual.dev && named.ino === actual.ino) return resolve(PWD);
  } catch {
    // Whatever started this process changed directory, and left the variable as it was.
  }
  return process.cwd();
}

/** Makes a path absolute and keeps its links. A ".." is the real directory's parent, as it is to the kernel. */
export function fromStartDirectory(path: string): string {
  if (isAbsolute(path)) return resolve(path);
  return resolve(path.split("/").includes("..") ? process.cwd() : startDirectory(), path);
}

/** Does what -C says, and returns the directory's absolute name. */
export function changeDirectory(path: string): string {
  try {
    const directory = fromStartDirectory(path);
    process.chdir(path);
    process.env.PWD = directory;
    return startDirectory();
  } catch (error) {
    throw failure(`cannot enter ${path}`, error);
  }
}

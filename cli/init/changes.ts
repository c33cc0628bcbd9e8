// Adds files to a project that is somebody's own: all of them or none, and never over what is there.
import { appendFileSync, existsSync, lstatSync, mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { failure } from "../../base/errors.ts";

export interface Changes {
  /** By their paths in the project. */
  files: Map<string, string | Buffer>;
  /** Lines for files such as .gitignore, which get those that they lack. */
  lists: Map<string, string[]>;
}

export function isTaken(path: string): boolean {
  return existsSync(dirname(path)) && lstatSync(path, { throwIfNoEntry: false }) !== undefined;
}

/** Returns the paths that it has changed. */
export function applyChanges({ files, lists }: Changes, project: string): string[] {
  const made: string[] = [];
  const changed: string[] = [];
  let current = "";
  try {
    for (const [name, content] of files) {
      current = name;
      const path = join(project, name);
      const directory = mkdirSync(dirname(path), { recursive: true });
      if (directory) made.push(directory);
      writeFileSync(path, content, { flag: "wx" });
      made.push(path);
      changed.push(name);
    }
    for (const [name, lines] of lists) {
      current = name;
      if (addLines(join(project, name), lines)) changed.push(name);
    }
  } catch (error) {
    for (const path of made) rmSync(path, { recursive: true, force: true });
    throw failure(`cannot write ${current}`, error);
  }
  return changed;
}

function addLines(path: string, lines: readonly string[]): boolean {
  const text = existsSync(path) ? readFileSync(path, "utf8") : "";
  const present = new Set(text.split("\n").map((line) => line.trim()));
  const missing = lines.filter((line) => !present.has(line));
  if (missing.length > 0) appendFileSync(path, `${/[^\n]$/.test(text) ? "\n" : ""}${missing.join("\n")}\n`);
  return missing.length > 0;
}

import { basename } from "node:path";
import { fileURLToPath } from "node:url";

export interface FileOptions {
  /**
   * The directory that the path is relative to and cannot leave, by ".." or by a link. Dotfiles and private keys in it
   * are refused. Set it whenever any of the path comes from the client.
   */
  root?: string | URL;
  /** Has the browser save the file: under its own name, or under this one. */
  download?: boolean | string;
}

export class FileBody {
  readonly path: string;
  readonly root: string | undefined;
  readonly downloadName: string | undefined;

  constructor(path: string | URL, options: FileOptions) {
    const { download = false } = options;
    this.path = pathOf(path, "path");
    // A root that is missing by mistake must not turn into no confinement at all.
    this.root = "root" in options ? pathOf(options.root, "root") : undefined;
    if (this.root === "") throw new TypeError(`a file's root must not be empty; "." is the working directory`);
    if (download === true || download === "") this.downloadName = basename(this.path);
    else if (typeof download === "string") this.downloadName = download;
    else if (download !== false) throw new TypeError(`download must be a boolean or a name, not ${typeof download}`);
  }
}

function pathOf(value: unknown, name: string): string {
  if (typeof value === "string") return value;
  if (value instanceof URL) return fileURLToPath(value);
  throw new TypeError(`a file's ${name} must be a string or a file: URL, not ${typeof value}`);
}

/**
 * A file as a response, with conditional requests, ranges and compression. One that is missing gives 404.
 *
 * @example
 * return file(new URL("report.pdf", import.meta.url), { download: "Report 2026.pdf" });
 * return file(req.captures[0] ?? "", { root: "uploads" });
 * return reply(404, file("pages/missing.html"));
 */
export function file(path: string | URL, options: FileOptions = {}): FileBody {
  return new FileBody(path, options);
}

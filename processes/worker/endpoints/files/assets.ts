// Kore's asset_serve_NAME_EXT handlers. Kore builds assets into the application; here they are read as it loads.
import { hash } from "node:crypto";
import { readdirSync, readFileSync, statSync } from "node:fs";
import { basename, join } from "node:path";
import { causeOf } from "../../../../base/errors.ts";
import { quoted, SettingsError, suggestion } from "../../../../settings/errors.ts";
import type { ExportName } from "../../../../settings/model.ts";
import type { Endpoint } from "../../core/exchange.ts";
import { NO_HEADERS } from "../../core/headers.ts";
import { failWith } from "../../request/response/failure.ts";
import { borrowedFiles } from "../../runtime/application/borrowed-files.ts";
import { lastModifiedOf } from "./content.ts";
import { fileLibraries } from "./libraries.ts";
import { mediaTypeOf } from "./media-types.ts";
import { type FileResponse, serve } from "./serve.ts";

const PREFIX = "asset_serve_";

/** The files of the assets directory. Each is read once, however many routes name it. */
export class Assets {
  readonly #directory: string;
  readonly #responses = new Map<string, FileResponse>();
  /** The files that each handler's name, without its prefix, could stand for. */
  #candidates?: Map<string, string[]>;

  constructor(directory: string) {
    this.#directory = directory;
  }

  createEndpoint(handler: ExportName): Endpoint {
    const response = this.#responses.getOrInsertComputed(handler.name, () => this.#read(handler));
    // Now, so that the first request does not wait for them.
    fileLibraries();
    return (exchange) => {
      if (exchange.method !== "GET" && exchange.method !== "HEAD") exchange.respond(405, ["allow", "GET, HEAD"]);
      else serve(exchange, response)?.catch((error) => failWith(exchange, error, `handler ${handler.name}`));
    };
  }

  #read({ name, at }: ExportName): FileResponse {
    const directory = this.#directory;
    const root = borrowedFiles.loadablePath(directory, [directory]);
    const reading = <T>(file: string, read: (path: string) => T): T => {
      try {
        return read(join(root, file));
      } catch (error) {
        throw new SettingsError(at, `${name} cannot read ${join(directory, file)}: ${causeOf(error)}`);
      }
    };

    this.#candidates ??= Map.groupBy(reading("", filesBeneath), (file) => basename(file).replace(/[.\s-]/g, "_"));
    const wanted = name.slice(PREFIX.length);
    const [file, ...others] = this.#candidates.get(wanted) ?? [];
    if (file === undefined) {
      // Compared without the prefix, which would make any two names look alike.
      const hint = suggestion(wanted, [...this.#candidates.keys()]).replace('"', `"${PREFIX}`);
      throw new SettingsError(at, `no file in ${directory} goes by the name ${quoted(name)}${hint}`);
    }
    if (others.length > 0) {
      const files = [file, ...others].map(quoted).join(" or ");
      throw new SettingsError(at, `${quoted(name)} could be ${files} in ${directory}; rename all but one`);
    }

    const { bytes, stats } = reading(file, (path) => ({ bytes: readFileSync(path), stats: statSync(path) }));
    const content = {
      bytes,
      size: bytes.length,
      tag: hash("sha256", bytes),
      lastModified: lastModifiedOf(stats),
      stats,
    };
    return { content, type: mediaTypeOf(file) ?? "text/plain; charset=utf-8", status: 200, headers: NO_HEADERS };
  }
}

/** As paths from `directory`. */
function filesBeneath(directory: string): string[] {
  return readdirSync(directory, { withFileTypes: true }).flatMap((entry) => {
    if (entry.name.startsWith(".")) return [];
    if (entry.isDirectory()) return filesBeneath(join(directory, entry.name)).map((file) => join(entry.name, file));
    return entry.isFile() || entry.isSymbolicLink() ? [entry.name] : [];
  });
}

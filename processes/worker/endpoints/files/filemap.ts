import { closeSync } from "node:fs";
import { constants } from "node:os";
import { log } from "../../../../base/log.ts";
import type { FileSettings } from "../../../../settings/model.ts";
import type { Endpoint, Exchange } from "../../core/exchange.ts";
import { appendHeader, NO_HEADERS } from "../../core/headers.ts";
import { failWith } from "../../request/response/failure.ts";
import { givenDirectory } from "../../runtime/application/directories.ts";
import { type Folder, mappedFolder } from "./folders.ts";
import { fileLibraries } from "./libraries.ts";
import { lookUp } from "./lookup.ts";
import { mediaTypeOf, UNKNOWN_TYPE } from "./media-types.ts";
import { refuse } from "./refusals.ts";
import { serve } from "./serve.ts";

const { EACCES, EISDIR, ENOENT } = constants.errno;

/** Many domains may map one directory. */
const folders = new Map<string, Folder>();

export function createFilemap(prefix: string, directory: string, { index, extension }: FileSettings): Endpoint {
  const folder = folders.getOrInsertComputed(directory, openFolder);
  // Now, so that the first request does not wait for them.
  fileLibraries();

  function answer(exchange: Exchange): Promise<void> | undefined {
    const { path } = exchange;
    const wantsIndex = path.endsWith("/");
    let name = path.slice(prefix.length) + (wantsIndex ? index : "");
    let content = lookUp(folder, name);
    if (content === -EISDIR && !wantsIndex) return void redirectToDirectory(exchange);
    if (content === -ENOENT && extension) {
      name += extension;
      content = lookUp(folder, name);
    }
    if (typeof content === "number") return void refuse(exchange, content);
    const type = mediaTypeOf(name) ?? UNKNOWN_TYPE;
    return serve(exchange, { content, type, origin: { folder, name }, status: 200, headers: NO_HEADERS });
  }

  return (exchange) => {
    answer(exchange)?.catch((error) => failWith(exchange, error, `filemap ${prefix}`));
  };
}

function openFolder(directory: string): Folder {
  const folder = mappedFolder(givenDirectory(directory));
  const fd = folder.open(".");
  if (fd >= 0) closeSync(fd);
  if (fd === -EACCES) {
    log.warn(`filemap: user ${process.getuid?.()} may not read ${directory}; to serve it, run: chmod -R o+rX on it`);
  }
  return folder;
}

function redirectToDirectory(exchange: Exchange): void {
  const path = exchange.path.split("/").map(encodeURIComponent).join("/");
  const headers: string[] = [];
  appendHeader(headers, "location", exchange.query === "" ? `${path}/` : `${path}/?${exchange.query}`);
  exchange.respond(302, headers);
}

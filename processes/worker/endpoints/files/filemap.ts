import { closeSync } from "node:fs";
import { constants } from "node:os";
import { log } from "../../../../base/log.ts";
import type { FileSettings, Target } from "../../../../settings/model.ts";
import type { Endpoint, Exchange } from "../../core/exchange.ts";
import { appendHeader, type HeaderList, NO_HEADERS } from "../../core/headers.ts";
import { failWith } from "../../request/response/failure.ts";
import { givenDirectory } from "../../runtime/application/directories.ts";
import { type Content, close } from "./content.ts";
import { type Folder, mappedFolder } from "./folders.ts";
import { fileLibraries } from "./libraries.ts";
import { lookUp } from "./lookup.ts";
import { mediaTypeOf, UNKNOWN_TYPE } from "./media-types.ts";
import { NAVIGATION_HEADERS, wantsPage } from "./navigation.ts";
import { isNotFound, refuse } from "./refusals.ts";
import { serve } from "./serve.ts";

const { EACCES, EISDIR, ENOENT } = constants.errno;

/** Many domains may map one directory. */
const folders = new Map<string, Folder>();

/** A deep link has no version in its name, so a browser must ask each time whether the page has changed. */
const FALLBACK_HEADERS: HeaderList = ["cache-control", "no-cache", "vary", NAVIGATION_HEADERS];

interface Found {
  name: string;
  /** Or minus errno. */
  content: Content | number;
}

/** Serves a directory under a prefix. */
export class Filemap {
  readonly #prefix: string;
  readonly #folder: Folder;
  readonly #fallback: string | undefined;
  readonly #settings: FileSettings;

  constructor(prefix: string, { directory, fallback }: Extract<Target, { kind: "filemap" }>, settings: FileSettings) {
    this.#prefix = prefix;
    this.#folder = folders.getOrInsertComputed(directory, openFolder);
    this.#fallback = fallback?.name;
    this.#settings = settings;
    // Now, so that the first request does not wait for them.
    fileLibraries();
  }

  readonly endpoint: Endpoint = (exchange) => {
    this.#answer(exchange)?.catch((error) => failWith(exchange, error, `filemap ${this.#prefix}`));
  };

  /** Whether a file stands for the path. A directory counts only if it has an index. */
  has(path: string): boolean {
    const { content } = this.#find(path);
    if (content === -EISDIR && !path.endsWith("/")) return this.has(`${path}/`);
    if (typeof content === "number") return !isNotFound(content);
    close(content);
    return true;
  }

  #find(path: string): Found {
    const { index, extension } = this.#settings;
    const name = path.slice(this.#prefix.length) + (path.endsWith("/") ? index : "");
    const content = lookUp(this.#folder, name);
    if (content !== -ENOENT || !extension) return { name, content };
    return { name: name + extension, content: lookUp(this.#folder, name + extension) };
  }

  #answer(exchange: Exchange): Promise<void> | undefined {
    const { path } = exchange;
    const found = this.#find(path);
    const name = this.#fallback;
    if (name !== undefined && typeof found.content === "number" && !this.has(path)) {
      if (!wantsPage(exchange)) return void exchange.respond(404, ["vary", NAVIGATION_HEADERS]);
      exchange.filter?.answersWithFile(this.#prefix + name);
      return this.#send(exchange, { name, content: lookUp(this.#folder, name) }, FALLBACK_HEADERS);
    }
    if (found.content === -EISDIR && !path.endsWith("/")) return void redirectToDirectory(exchange);
    return this.#send(exchange, found, NO_HEADERS);
  }

  #send(exchange: Exchange, { name, content }: Found, headers: HeaderList): Promise<void> | undefined {
    if (typeof content === "number") return void refuse(exchange, content);
    const type = mediaTypeOf(name) ?? UNKNOWN_TYPE;
    return serve(exchange, { content, type, origin: { folder: this.#folder, name }, status: 200, headers });
  }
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

import { closeSync, createReadStream } from "node:fs";
import type { ServerHttp2Stream } from "node:http2";
import { pipeline, Readable } from "node:stream";
import { type Manifest, versionOf } from "../../ipc/cluster/manifest.ts";
import { native } from "../../native/index.ts";

/** The current bundle. Each file is served at its hash, and so is the manifest. */
export class BundleServer {
  version?: string;
  readonly #ranges = new Map<string, { start: number; end: number }>();
  #manifest = Buffer.alloc(0);
  #contents?: number;

  replace(manifest: string, contents: number): void {
    if (this.#contents !== undefined) closeSync(this.#contents);
    this.#contents = contents;
    this.#manifest = Buffer.from(manifest);
    this.version = versionOf(this.#manifest);
    this.#ranges.clear();
    let start = 0;
    for (const { hash, size } of (JSON.parse(manifest) as Manifest).files) {
      this.#ranges.set(hash, { start, end: start + size - 1 });
      start += size;
    }
  }

  serve(stream: ServerHttp2Stream, hash: string): void {
    const source = this.#open(hash);
    stream.respond({ ":status": source ? 200 : 404 }, { endStream: !source });
    // Errors need no handling: a minion detects a truncated file by its hash.
    if (source) pipeline(source, stream, () => {});
  }

  #open(hash: string): Readable | undefined {
    if (hash === this.version) return Readable.from(this.#manifest);
    const range = this.#ranges.get(hash);
    if (!range || this.#contents === undefined) return undefined;
    // Through a descriptor of its own, because the bundle may be replaced meanwhile.
    return range.end < range.start
      ? Readable.from([])
      : createReadStream("", { fd: native.duplicate(this.#contents), ...range });
  }
}

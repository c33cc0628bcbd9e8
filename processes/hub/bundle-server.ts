import { closeSync, createReadStream } from "node:fs";
import type { ServerHttp2Stream } from "node:http2";
import { pipeline, Readable } from "node:stream";
import { type Manifest, versionOf } from "../../ipc/cluster/manifest.ts";
import { native } from "../../native/index.ts";

/** A bundle's files, end to end in memory. Each is read by its hash, and so is the manifest. */
export class StoredBundle {
  readonly version: string;
  readonly #ranges = new Map<string, { start: number; end: number }>();
  readonly #manifest: Buffer;
  readonly #contents: number;

  constructor(manifest: string, contents: number) {
    this.#contents = contents;
    this.#manifest = Buffer.from(manifest);
    this.version = versionOf(this.#manifest);
    let start = 0;
    for (const { hash, size } of (JSON.parse(manifest) as Manifest).files) {
      this.#ranges.set(hash, { start, end: start + size - 1 });
      start += size;
    }
  }

  open(hash: string): Readable | undefined {
    if (hash === this.version) return Readable.from(this.#manifest);
    const range = this.#ranges.get(hash);
    if (!range) return undefined;
    // Through a descriptor of its own, because the bundle may be closed meanwhile.
    return range.end < range.start
      ? Readable.from([])
      : createReadStream("", { fd: native.duplicate(this.#contents), ...range });
  }

  close(): void {
    closeSync(this.#contents);
  }
}

/** Serves the last good bundle, and during a rollout the one on trial. */
export class BundleServer {
  readonly #bundles: { good?: StoredBundle; trial?: StoredBundle } = {};

  replace(which: "good" | "trial", bundle: StoredBundle | undefined): void {
    this.#bundles[which]?.close();
    this.#bundles[which] = bundle;
  }

  serve(stream: ServerHttp2Stream, hash: string): void {
    const source = this.#bundles.good?.open(hash) ?? this.#bundles.trial?.open(hash);
    stream.respond({ ":status": source ? 200 : 404 }, { endStream: !source });
    // Errors need no handling: a minion detects a truncated file by its hash.
    if (source) pipeline(source, stream, () => {});
  }
}

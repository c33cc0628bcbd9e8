import { createHash } from "node:crypto";
import type { ClientHttp2Session } from "node:http2";
import { buffer } from "node:stream/consumers";
import { messageOf } from "../../base/errors.ts";
import { log } from "../../base/log.ts";
import type { Channel } from "../../ipc/channel.ts";
import {
  MAX_MANIFEST,
  type Manifest,
  manifestSchema,
  parsed,
  shortVersion,
  sizeOf,
} from "../../ipc/cluster/manifest.ts";
import type { Body } from "../../ipc/messages.ts";
import { prune, unpack } from "./store.ts";

const RETRY_DELAY = 10_000;

type Offer = Body<"offer">;

/** Fetches the bundles that the front offers, one at a time, and hands each to the parent. */
export class Installer {
  readonly #parent: Channel;
  #latest?: Offer;
  #work: Promise<void> = Promise.resolve();
  #unpacked?: { version: string; settings: unknown };

  constructor(parent: Channel) {
    this.#parent = parent;
  }

  take(offer: Offer, session: ClientHttp2Session): void {
    const isCurrent = (): boolean => this.#latest === offer && !session.destroyed;
    this.#latest = offer;
    this.#work = this.#work.then(async () => {
      try {
        if (isCurrent()) await this.#install(offer, session);
      } catch (error) {
        if (!isCurrent()) return;
        log.error(`cannot fetch version ${shortVersion(offer.version)}, and will try again: ${messageOf(error)}`);
        setTimeout(() => isCurrent() && this.take(offer, session), RETRY_DELAY).unref();
      }
    });
  }

  async #install(offer: Offer, session: ClientHttp2Session): Promise<void> {
    const { version } = offer;
    if (this.#unpacked?.version !== version) {
      const manifest = await fetchManifest(session, version);
      const fetched = await unpack(version, manifest, ({ hash, size }) => download(session, hash, size));
      const share = `${fetched.length} of ${manifest.files.length} files (${sizeOf(fetched)} bytes)`;
      log.info(`fetched ${share} for version ${shortVersion(version)}`);
      this.#unpacked = { version, settings: manifest.settings };
    }
    const inUse = await this.#parent.ask("install", { ...offer, ...this.#unpacked });
    await prune([version, ...inUse]).catch((error) => log.warn(`cannot remove old bundles: ${messageOf(error)}`));
  }
}

async function fetchManifest(session: ClientHttp2Session, version: string): Promise<Manifest> {
  const bytes = await buffer(download(session, version, MAX_MANIFEST));
  return parsed(manifestSchema, JSON.parse(bytes.toString()), "the manifest");
}

/** Throws, at the latest in place of its end, unless the content is what was asked for. */
async function* download(session: ClientHttp2Session, hash: string, limit: number): AsyncGenerator<Buffer> {
  const stream = session.request({ ":path": `/${hash}` });
  const content = createHash("sha256");
  let size = 0;
  for await (const chunk of stream) {
    size += chunk.length;
    if (size > limit) throw new Error(`the front sent more than ${limit} bytes for ${hash}`);
    content.update(chunk);
    yield chunk;
  }
  if (content.digest("hex") !== hash) throw new Error(`what the front sent for ${hash} does not have that hash`);
}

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
import type { Offer } from "../../ipc/cluster/messages.ts";
import { fieldsOnlyIn, refuseUnknown } from "../../ipc/cluster/unknown-fields.ts";
import type { Answer } from "../../ipc/messages.ts";
import type { Front } from "./front-connection.ts";
import { prune, unpack } from "./store.ts";

const RETRY_DELAY = 10_000;

/** Fetches the bundles that fronts offer or roll out, one at a time, and hands each to the parent. */
export class Installer {
  readonly #parent: Channel;
  readonly #latest = new WeakMap<Front, Offer>();
  readonly #starting = new Set<{ front: Front; version: string }>();
  #work: Promise<unknown> = Promise.resolve();
  #unpacked?: { version: string; settings: unknown };
  #isStopped = false;

  constructor(parent: Channel) {
    this.#parent = parent;
  }

  take(front: Front, offer: Offer): void {
    const isCurrent = (): boolean => !this.#isStopped && this.#latest.get(front) === offer && !front.session.destroyed;
    this.#latest.set(front, offer);
    this.#enqueue(async () => {
      if (!isCurrent()) return;
      const settings = await this.#fetch(front, offer.version);
      this.#parent.tell("install", { ...offer, front: front.id, settings });
    }).catch((error) => {
      if (!isCurrent()) return;
      log.error(`cannot fetch version ${shortVersion(offer.version)}, and will try again: ${messageOf(error)}`);
      setTimeout(() => isCurrent() && this.take(front, offer), RETRY_DELAY).unref();
    });
  }

  async beginTrial(front: Front, version: string): Promise<Answer<"tryVersion">> {
    if (this.#isStopped) return { isStopping: true, latestStamp: 0 };
    // The parent would refuse it too, but only once the other trial had started, however long that takes.
    if (this.#starting.values().some((other) => other.front.id !== front.id && other.version !== version))
      throw new Error("another front is rolling out another version");
    const enqueued = this.#enqueue(async () => {
      const settings = await this.#fetch(front, version);
      return this.#parent.ask("installTrial", { front: front.id, version, settings });
    });
    const trial = { front, version };
    this.#starting.add(trial);
    return enqueued.finally(() => this.#starting.delete(trial));
  }

  /** In its turn, so that it cannot overtake the trial. */
  endTrial(front: Front): Promise<void> {
    return this.#enqueue(() => this.#parent.ask("abandonTrial", { front: front.id }));
  }

  /** It fetches no further bundle. */
  stop(): void {
    this.#isStopped = true;
  }

  #enqueue<T>(job: () => Promise<T>): Promise<T> {
    const done = this.#work.then(job);
    this.#work = done.catch(() => {}).then(() => this.#prune());
    return done;
  }

  /** Resolves with the version's settings, unless the front has been lost: the parent has forgotten it by then. */
  async #fetch({ session }: Front, version: string): Promise<unknown> {
    if (this.#unpacked?.version !== version) {
      const manifest = await fetchManifest(session, version);
      const fetched = await unpack(version, manifest, ({ hash, size }) => download(session, hash, size));
      const share = `${fetched.length} of ${manifest.files.length} files (${sizeOf(fetched)} bytes)`;
      log.info(`fetched ${share} for version ${shortVersion(version)}`);
      this.#unpacked = { version, settings: manifest.settings };
    }
    if (session.destroyed) throw new Error("the front has been lost");
    return this.#unpacked.settings;
  }

  async #prune(): Promise<void> {
    if (!this.#unpacked) return;
    try {
      const inUse = await this.#parent.ask("versionsInUse", undefined);
      if (inUse) await prune([this.#unpacked.version, ...inUse]);
    } catch (error) {
      log.warn(`cannot remove old bundles: ${messageOf(error)}`);
    }
  }
}

async function fetchManifest(session: ClientHttp2Session, version: string): Promise<Manifest> {
  const sent: unknown = JSON.parse((await buffer(download(session, version, MAX_MANIFEST))).toString());
  const manifest = parsed(manifestSchema, sent, "the manifest");
  refuseUnknown(fieldsOnlyIn(sent, manifest));
  return manifest;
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

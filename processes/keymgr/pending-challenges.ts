// Pending challenges are kept in the store, and looked up when the CA comes, so whichever server it reaches answers.
import { generateKeyPairSync, hash, type KeyObject } from "node:crypto";
import { rmSync } from "node:fs";
import { readFile } from "node:fs/promises";
import * as v from "valibot";
import { challengeCertificate } from "../../base/pki/x509.ts";
import type { Certificate } from "../../ipc/messages.ts";
import type { ChallengeType } from "../../settings/model.ts";
import { StoreEntry } from "../../settings/queries.ts";
import type { Keyring } from "./keyring.ts";
import { directoryOf } from "./managed-pairs.ts";
import { refuse } from "./refusals.ts";
import { readStored, writeStored } from "./store.ts";

/** Longer than an attempt and the longest back-off after it. It ends a challenge whose order was abandoned. */
const LIFETIME = 4 * 3_600_000;
const MAX_WAITING = 4096;

const record = v.object({
  version: v.literal(1),
  type: v.picklist(["tls-alpn-01", "http-01", "dns-01"]),
  token: v.string(),
  keyAuthorization: v.string(),
  expires: v.string(),
});
type Challenge = v.InferOutput<typeof record>;

const fileOf = (name: string): string => `${directoryOf(name)}/challenge.json`;
/** An http-01 challenge is found by its token alone, because a balancer may have rewritten the host. */
const tokenFileOf = (token: string): string => `${StoreEntry.managed}/.tokens/${hash("sha256", token)}`;

function storedChallenge(name: string): Challenge | undefined {
  try {
    return v.parse(record, JSON.parse(readStored(fileOf(name)).bytes.toString()));
  } catch {
    // There is none, or none that any server would answer.
    return undefined;
  }
}

/** Ends the name's last challenge, whichever server began it, and returns that. */
export function endChallenge(name: string): Challenge | undefined {
  const last = storedChallenge(name);
  if (last) rmSync(tokenFileOf(last.token), { force: true });
  rmSync(fileOf(name), { force: true });
  return last;
}

/** Returns the name's last challenge if this replaces another. */
export function beginChallenge(
  name: string,
  type: ChallengeType,
  token: string,
  keyAuthorization: string,
): Challenge | undefined {
  const last = storedChallenge(name);
  const expires = new Date(Date.now() + LIFETIME).toISOString();
  const content = `${JSON.stringify({ version: 1, type, token, keyAuthorization, expires } satisfies Challenge)}\n`;
  // The CA may be looking at this very challenge, so it is replaced without a gap.
  const isSame = last?.token === token && last.type === type;
  if (!isSame) endChallenge(name);
  writeStored(fileOf(name), content);
  if (type === "http-01") writeStored(tokenFileOf(token), content);
  return isSame ? undefined : last;
}

/** Answers workers, and so whoever connects. The names need not be this server's: another may know a new one first. */
export class ChallengeProofs {
  readonly #keyring: Keyring;
  #key?: KeyObject;
  #waiting = 0;
  #lastRead: Promise<unknown> = Promise.resolve();

  constructor(keyring: Keyring) {
    this.#keyring = keyring;
  }

  /** The name is a host name, by its message's schema. */
  async certificateFor(name: string): Promise<Certificate | undefined> {
    const keyAuthorization = await this.#read(fileOf(name), "tls-alpn-01");
    if (keyAuthorization === undefined) return undefined;
    // No client trusts this key, so one does for every challenge.
    this.#key ??= generateKeyPairSync("ec", { namedCurve: "P-256" }).privateKey;
    const chain = challengeCertificate(this.#key, name, hash("sha256", keyAuthorization, "buffer"));
    return this.#keyring.pin("challenge", { chain, key: this.#key });
  }

  responseTo(token: string): Promise<string | undefined> {
    return this.#read(tokenFileOf(token), "http-01");
  }

  /** One at a time and off this thread, so that a volume that hangs holds up no signature. */
  #read(file: string, type: ChallengeType): Promise<string | undefined> {
    if (this.#waiting >= MAX_WAITING) refuse(`to look for more than ${MAX_WAITING} challenges at once`);
    this.#waiting++;
    const reading = this.#lastRead
      .then(() => readFile(file, "utf8"))
      .then((text) => v.parse(record, JSON.parse(text)))
      .then((found) =>
        found.type === type && Date.now() < Date.parse(found.expires) ? found.keyAuthorization : undefined,
      )
      .catch(() => undefined)
      .finally(() => this.#waiting--);
    this.#lastRead = reading;
    return reading;
  }
}

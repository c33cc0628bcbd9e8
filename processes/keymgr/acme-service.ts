import { hash } from "node:crypto";
import { setImmediate as nextTurn } from "node:timers/promises";
import { causeOf, codeOf, messageOf } from "../../base/errors.ts";
import { certificateRequest } from "../../base/pki/x509.ts";
import type { AcmeConfig } from "../../ipc/acme-messages.ts";
import { CHALLENGE_TOKEN } from "../../ipc/acme-messages.ts";
import type { Answer, Body, Dispatcher } from "../../ipc/messages.ts";
import { challengeOf, updatedRecordOf } from "../../settings/acme-names.ts";
import { StoreEntry } from "../../settings/queries.ts";
import { AcmeAccount, type ExternalAccount } from "./acme-account.ts";
import { type Approval, approveRequest } from "./acme-requests.ts";
import { isAuthentic, signUpdate } from "./dns-updates.ts";
import { recordIssuer } from "./issuer-record.ts";
import type { ManagedCertificates } from "./managed-certificates.ts";
import { pairWithNextKey, prepareNextKey, replacePair } from "./managed-pairs.ts";
import { OrderLocks } from "./order-locks.ts";
import type { Pair } from "./pairs.ts";
import { beginChallenge, endChallenge } from "./pending-challenges.ts";
import { refuse } from "./refusals.ts";
import { announceChange } from "./store-changes.ts";
import { StoreLock } from "./store-lock.ts";
import type { TsigKey } from "./tsig-key.ts";

/** Longer than an attempt takes, apart from its wait for DNS. */
const LONGEST_ORDER = 15 * 60_000;
const NAMES_PER_TURN = 100;

/** Answers the acme process, which may ask only for what ordering the configured names needs. */
export class AcmeService {
  /** By key id. */
  readonly externalSecrets = new Map<string, Buffer>();
  /** By the file's path, so that a reload that fails leaves the key in use. */
  readonly dnsKeys = new Map<string, TsigKey>();
  readonly dispatcher: Dispatcher = {
    readRenewal: this.#forOwnNames(({ name }) => this.#read(name)),
    lockOrder: this.#forOwnNames(({ name }) => inStore(() => this.#lock(name))),
    unlockOrder: ({ name }) => this.#unlock(name),
    saveRenewal: this.#forOwnNames(async ({ name, state }) => {
      if (!this.#locks.holds(name)) return false;
      await inStore(() => this.#certificates.saveState(name, state));
      return true;
    }),
    prepareOrder: this.#forLockedNames(({ name }) => this.#prepareOnce(name)),
    proveControl: this.#forLockedNames(({ name, token }) => inStore(() => this.#prove(name, token))),
    storeChain: this.#forLockedNames(({ name, chain }) => this.#store(name, chain)),
    signRequest: (request) => this.#sign(request),
    signDnsUpdate: this.#forOwnNames((request) => this.#signUpdate(request)),
    verifyDnsAnswer: (answer) => isAuthentic(answer, this.#dnsKey()),
  };
  readonly #certificates: ManagedCertificates;
  readonly #onIssued: (name: string) => void;
  readonly #locks = new OrderLocks();
  readonly #accountLock = new StoreLock(StoreEntry.managed);
  readonly #preparations = new Map<string, Promise<string>>();
  /** By name. Nothing else is signed as a finalization. */
  readonly #certificateRequests = new Map<string, string>();
  /** The parent sends it before it links an acme process. */
  #config!: AcmeConfig;
  #names: ReadonlySet<string> = new Set();
  #loadedAccount?: AcmeAccount;

  /** `onIssued` is called with each name that has a new certificate in the store, whichever server put it there. */
  constructor(certificates: ManagedCertificates, onIssued: (name: string) => void) {
    this.#certificates = certificates;
    this.#onIssued = onIssued;
  }

  configure(config: AcmeConfig): void {
    this.#config = config;
    this.#names = new Set(config.names);
    this.#locks.retain(this.#names);
  }

  /** For when the acme process has ended. */
  releaseLocks(): void {
    this.#locks.retain(new Set());
  }

  async lookForNews(): Promise<void> {
    for (const [index, name] of [...this.#names].entries()) {
      if (index % NAMES_PER_TURN === 0) await nextTurn();
      if (this.#certificates.takeNews(name)) this.#onIssued(name);
    }
  }

  #account(): AcmeAccount {
    return this.#loadedAccount ?? refuse("a request outside any order");
  }

  /** Names are used in paths, so any that is not configured is refused. */
  #forOwnNames<B extends { name: string }, R>(handler: (body: B) => R): (body: B) => R {
    return (body) => (this.#names.has(body.name) ? handler(body) : refuse("a name that has no acme"));
  }

  #forLockedNames<B extends { name: string }, R>(handler: (body: B) => R): (body: B) => R {
    return this.#forOwnNames((body) => {
      this.#requireLock(body.name);
      return handler(body);
    });
  }

  #requireLock(name: string): void {
    if (!this.#locks.holds(name)) throw new Error(`this server does not hold the lock on the order for ${name}`);
  }

  #read(name: string): Answer<"readRenewal"> {
    const renewal = this.#certificates.renewalOf(name);
    // The server that stored it may have died before it could say so.
    if (this.#certificates.takeNews(name)) this.#onIssued(name);
    return renewal;
  }

  #lock(name: string): boolean {
    // Two servers that start on an empty store must not each make an account key.
    if (!this.#loadedAccount && !this.#accountLock.tryAcquire()) return false;
    try {
      this.#loadedAccount ??= new AcmeAccount();
    } finally {
      this.#accountLock.release();
    }
    return this.#locks.tryAcquire(name, LONGEST_ORDER + this.#config.settings.dnsTimeout);
  }

  #unlock(name: string): void {
    this.#certificateRequests.delete(name);
    this.#locks.release(name);
  }

  #prepareOnce(name: string): Promise<string> {
    return this.#preparations.getOrInsertComputed(name, () =>
      inStore(async () => {
        const key = await prepareNextKey(name, this.#config.settings.keyType, () => this.#requireLock(name));
        const request = certificateRequest(key, name).toString("base64url");
        this.#certificateRequests.set(name, request);
        return request;
      }).finally(() => this.#preparations.delete(name)),
    );
  }

  #sign(request: Body<"signRequest">): Answer<"signRequest"> {
    const { url, nonce, account } = request;
    const { kind, payload } = this.#approve(request);
    // A server that was stalled must not order what another has taken over.
    if (kind === "order") this.#requireLock((payload as { identifiers: [{ value: string }] }).identifiers[0].value);
    const external = (kind === "register" || "externalAccountBinding" in (payload ?? {})) && this.#externalAccount();
    const content = external ? { ...payload, externalAccountBinding: this.#account().binding(url, external) } : payload;
    return this.#account().sign(url, nonce, account, content);
  }

  #approve(request: Body<"signRequest">): Approval {
    const ownRequests = [...this.#certificateRequests].flatMap(([name, csr]) => (this.#names.has(name) ? csr : []));
    try {
      return approveRequest(request, this.#config, ownRequests);
    } catch (error) {
      return refuse(`to sign ${messageOf(error)}`);
    }
  }

  #externalAccount(): ExternalAccount | undefined {
    const keyId = this.#config.settings.externalAccount?.keyId;
    if (keyId === undefined) return undefined;
    return { keyId, secret: this.externalSecrets.get(keyId) ?? refuse("to register without the external secret") };
  }

  #keyAuthorization(token: string): string {
    return CHALLENGE_TOKEN.test(token)
      ? this.#account().keyAuthorization(token)
      : refuse("a malformed challenge token");
  }

  #prove(name: string, token: string | undefined): Answer<"proveControl"> {
    const type = challengeOf(name, this.#config.settings);
    const ended =
      token === undefined ? endChallenge(name) : beginChallenge(name, type, token, this.#keyAuthorization(token));
    return { staleDnsToken: ended?.type === "dns-01" ? ended.token : undefined };
  }

  #dnsKey(): TsigKey {
    return this.dnsKeys.get(this.#config.settings.dnsKey?.path ?? "") ?? refuse("a DNS update without acme_dns_key");
  }

  /** The settings decide the record, and the value proves control to this account alone. */
  #signUpdate({ name, token, zone, action }: Body<"signDnsUpdate">): Answer<"signDnsUpdate"> {
    const { settings, dnsAliases } = this.#config;
    if (challengeOf(name, settings) !== "dns-01") refuse("a DNS update for a name that is not proved by dns-01");
    const value = hash("sha256", this.#keyAuthorization(token), "base64url");
    const key = this.#dnsKey();
    try {
      return signUpdate({ zone, record: updatedRecordOf(name, dnsAliases), value, action }, key);
    } catch (error) {
      return refuse(`to sign ${messageOf(error)}`);
    }
  }

  async #store(name: string, chain: string): Promise<Answer<"storeChain">> {
    // While a key is being made, the one on disk is about to be replaced.
    if (this.#preparations.has(name)) refuse("a chain for a key that is not ready");
    let pair: Pair;
    try {
      pair = pairWithNextKey(name, chain);
    } catch (error) {
      return { refusal: messageOf(error) };
    }
    this.#certificateRequests.delete(name);
    try {
      await inStore(() => {
        // First, so that no new certificate is ever without it.
        recordIssuer(name, pair.chain, this.#config.settings.provider);
        replacePair(name, pair);
      });
    } finally {
      // Even a write that failed may have got far enough for the new pair to be the stored one.
      if (this.#certificates.takeNews(name)) {
        this.#onIssued(name);
        announceChange();
      }
    }
    return {};
  }
}

async function inStore<T>(action: () => T | Promise<T>): Promise<T> {
  try {
    return await action();
  } catch (error) {
    if (codeOf(error) === undefined) throw error;
    const file = (error as NodeJS.ErrnoException).path ?? "a file";
    throw new Error(
      `keymgr cannot use ${file} in its store: ${causeOf(error)}; user ${process.getuid?.()} needs to write there, with room to spare`,
    );
  }
}

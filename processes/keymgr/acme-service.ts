import { generateKeyPairSync, hash, type KeyObject } from "node:crypto";
import { causeOf, codeOf, messageOf } from "../../base/errors.ts";
import { certificateRequest, challengeCertificate } from "../../base/pki/x509.ts";
import type { Channel } from "../../ipc/channel.ts";
import type { AcmeConfig, Answer, Body, Dispatcher, Proof } from "../../ipc/messages.ts";
import { AcmeAccount, type ExternalAccount } from "./acme-account.ts";
import { type Approval, approveRequest } from "./acme-requests.ts";
import { recordIssuer } from "./issuer-record.ts";
import type { Keyring } from "./keyring.ts";
import type { ManagedCertificates } from "./managed-certificates.ts";
import { pairWithNextKey, prepareNextKey, replacePair } from "./managed-pairs.ts";
import type { Pair } from "./pairs.ts";
import { refuse } from "./refusals.ts";

const TOKEN = /^[\w-]{1,512}$/;

/** Answers the acme process, which may ask only for what ordering the configured names needs. */
export class AcmeService {
  /** The parent sends it before it links an acme process. */
  acmeConfig!: AcmeConfig;
  /** By key id. */
  readonly externalSecrets = new Map<string, Buffer>();
  readonly dispatcher: Dispatcher = {
    readRenewal: this.#forOwnNames(({ name }) => this.#certificates.renewalOf(name)),
    saveRenewal: this.#forOwnNames(({ name, state }) => inStore(() => this.#certificates.saveState(name, state))),
    prepareOrder: this.#forOwnNames(({ name }) => this.#prepareOnce(name)),
    proveControl: this.#forOwnNames(({ name, token }) =>
      this.#parent.ask("challenge", { name, proof: token === undefined ? undefined : this.#proofOf(name, token) }),
    ),
    storeChain: this.#forOwnNames(({ name, chain }) => this.#store(name, chain)),
    signRequest: (request) => this.#sign(request),
  };
  readonly #parent: Channel;
  readonly #keyring: Keyring;
  readonly #certificates: ManagedCertificates;
  readonly #preparations = new Map<string, Promise<string>>();
  /** By name. Nothing else is signed as a finalization. */
  readonly #certificateRequests = new Map<string, string>();
  #loadedAccount?: AcmeAccount;
  #challengeKey?: KeyObject;

  constructor(parent: Channel, keyring: Keyring, certificates: ManagedCertificates) {
    this.#parent = parent;
    this.#keyring = keyring;
    this.#certificates = certificates;
  }

  #account(): AcmeAccount {
    this.#loadedAccount ??= new AcmeAccount();
    return this.#loadedAccount;
  }

  /** Names are used in paths, so any that is not configured is refused. */
  #forOwnNames<B extends { name: string }, R>(handler: (body: B) => R): (body: B) => R {
    return (body) => (this.acmeConfig.names.includes(body.name) ? handler(body) : refuse("a name that has no acme"));
  }

  #prepareOnce(name: string): Promise<string> {
    return this.#preparations.getOrInsertComputed(name, () =>
      inStore(async () => {
        this.#account();
        const key = await prepareNextKey(name, this.acmeConfig.settings.keyType);
        const request = certificateRequest(key, name).toString("base64url");
        this.#certificateRequests.set(name, request);
        return request;
      }).finally(() => this.#preparations.delete(name)),
    );
  }

  #sign(request: Body<"signRequest">): Answer<"signRequest"> {
    const { url, nonce, account } = request;
    const { kind, payload } = this.#approve(request);
    const external = (kind === "register" || "externalAccountBinding" in (payload ?? {})) && this.#externalAccount();
    const content = external ? { ...payload, externalAccountBinding: this.#account().binding(url, external) } : payload;
    return this.#account().sign(url, nonce, account, content);
  }

  #approve(request: Body<"signRequest">): Approval {
    const ownRequests = this.acmeConfig.names.flatMap((name) => this.#certificateRequests.get(name) ?? []);
    try {
      return approveRequest(request, this.acmeConfig, ownRequests);
    } catch (error) {
      return refuse(`to sign ${messageOf(error)}`);
    }
  }

  #externalAccount(): ExternalAccount | undefined {
    const keyId = this.acmeConfig.settings.externalAccount?.keyId;
    if (keyId === undefined) return undefined;
    return { keyId, secret: this.externalSecrets.get(keyId) ?? refuse("to register without the external secret") };
  }

  #proofOf(name: string, token: string): Proof {
    if (!TOKEN.test(token)) refuse("a malformed challenge token");
    const keyAuthorization = this.#account().keyAuthorization(token);
    if (this.acmeConfig.settings.challenge === "http-01") return { token, keyAuthorization };
    // No client trusts this key, so one does for every challenge.
    this.#challengeKey ??= generateKeyPairSync("ec", { namedCurve: "P-256" }).privateKey;
    const chain = challengeCertificate(this.#challengeKey, name, hash("sha256", keyAuthorization, "buffer"));
    return this.#keyring.pin({ chain, key: this.#challengeKey });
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
        recordIssuer(name, pair.chain, this.acmeConfig.settings.provider);
        replacePair(name, pair);
      });
    } finally {
      // Even a write that failed may have got far enough for the new pair to be the stored one.
      if (this.#certificates.storedChain(name) === pair.chain) this.#parent.tell("issued", { name });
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

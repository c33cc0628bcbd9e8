import { constants, type KeyObject, type SignKeyObjectInput, sign } from "node:crypto";
import { availableParallelism } from "node:os";
import { promisify } from "node:util";
import type { Body } from "../../ipc/messages.ts";
import { handshakeDigest, isCertificateVerify, isServerKeyExchange } from "./handshake-messages.ts";
import type { Keyring } from "./keyring.ts";
import { refuse } from "./refusals.ts";

/** Per worker, so that one of them cannot starve the others' handshakes. */
const MAX_WAITING = 1024;
/** Signing in line for longer than this in one turn of the loop means that requests are queueing. */
const INLINE_BUDGET = 0.5;

const signOnThread = promisify(sign);
const hasSpareCpus = availableParallelism() > 1;

/** Signs in line while that is quick, which is the cheapest way, and on the thread pool when requests queue. */
export class SigningScheduler {
  #spentThisTurn = 0;

  sign(digest: string, message: Buffer, key: SignKeyObjectInput): Buffer | Promise<Buffer> {
    if (!hasSpareCpus) return sign(digest, message, key);
    if (this.#spentThisTurn > INLINE_BUDGET) return signOnThread(digest, message, key);
    if (this.#spentThisTurn === 0) {
      setImmediate(() => {
        this.#spentThisTurn = 0;
      });
    }
    const start = performance.now();
    const signature = sign(digest, message, key);
    this.#spentThisTurn += performance.now() - start;
    return signature;
  }
}

function withPadding(key: KeyObject, pss: boolean): SignKeyObjectInput {
  return pss
    ? { key, padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: constants.RSA_PSS_SALTLEN_DIGEST }
    : { key };
}

/** Answers one worker's requests. */
export class HandshakeSigner {
  readonly #keyring: Keyring;
  readonly #scheduler: SigningScheduler;
  #waiting = 0;

  constructor(keyring: Keyring, scheduler: SigningScheduler) {
    this.#scheduler = scheduler;
    this.#keyring = keyring;
  }

  async sign(request: Body<"signHandshake">): Promise<string> {
    const message = Buffer.from(request.message, "base64");
    if (!isCertificateVerify(message) && !isServerKeyExchange(message))
      refuse("to sign a message that is not a TLS handshake");
    const digest = handshakeDigest(request.digest) ?? refuse("to sign with a digest other than SHA-2");
    const key = this.#keyring.get(request.key) ?? refuse("to sign with an unknown key");
    if (this.#waiting >= MAX_WAITING) refuse(`to sign more than ${MAX_WAITING} handshakes at once for one worker`);
    this.#waiting++;
    try {
      return (await this.#scheduler.sign(digest, message, withPadding(key, request.pss))).toString("base64");
    } finally {
      this.#waiting--;
    }
  }
}

import { withTimeout } from "../../../../base/timing.ts";
import { Channel, ChannelClosed } from "../../../../ipc/channel.ts";
import type { Answer, Body } from "../../../../ipc/messages.ts";
import { spareDescriptor } from "../../../../ipc/spare-descriptor.ts";
import { native } from "../../../../native/index.ts";

const FRAME_LIMIT = 16 * 1024;
/** Further requests wait here, where those whose clients have left can be dropped. */
const MAX_IN_FLIGHT = 256;
const TICKET_KEY_WAIT = 1000;
const PROOF_TIMEOUT = 5000;

type ProofRequest = "challengeCertificate" | "challengeResponse";

export interface SigningJob {
  request: Body<"signHandshake">;
  done(outcome: Buffer | Error): void;
}

/** The worker's socket to keymgr. Requests outlast a keymgr that dies, and go to the next one. */
export class KeymgrLink {
  readonly #waiting = new Set<SigningJob>();
  readonly #inFlight = new Set<SigningJob>();
  readonly #hasTicketKeys = Promise.withResolvers<void>();
  #channel?: Channel;

  attach(fd: number): void {
    this.#channel?.close();
    spareDescriptor.reserve();
    this.#channel = new Channel(fd, {
      frameLimit: FRAME_LIMIT,
      gathers: true,
      dispatcher: {
        ticketKeys: (keys) => {
          native.setTicketKeys(Buffer.from(keys, "base64"));
          this.#hasTicketKeys.resolve();
        },
      },
      onEnd: () => {
        this.#channel = undefined;
        spareDescriptor.reserve();
      },
    });
    this.#send();
  }

  /** Waits briefly for the ticket keys, so that the first clients can resume their sessions. */
  ready(): Promise<void> {
    if (this.#channel) setTimeout(this.#hasTicketKeys.resolve, TICKET_KEY_WAIT);
    else this.#hasTicketKeys.resolve();
    return this.#hasTicketKeys.promise;
  }

  /** Undefined if no such ACME challenge is pending, or keymgr cannot say. */
  async findProof<T extends ProofRequest>(type: T, body: Body<T>): Promise<Answer<T> | undefined> {
    if (!this.#channel || this.#channel.isBehind) return undefined;
    return withTimeout(this.#channel.ask(type, body), PROOF_TIMEOUT, "late").catch(() => undefined);
  }

  submit(job: SigningJob): void {
    this.#waiting.add(job);
    this.#send();
  }

  /** A job that keymgr already has is still answered. */
  withdraw(job: SigningJob): void {
    this.#waiting.delete(job);
  }

  #send(): void {
    for (const job of this.#waiting) {
      if (!this.#channel || this.#inFlight.size >= MAX_IN_FLIGHT) return;
      this.#waiting.delete(job);
      this.#inFlight.add(job);
      this.#channel.ask("signHandshake", job.request).then(
        (signature) => this.#settle(job, Buffer.from(signature, "base64")),
        (error) => this.#settle(job, error),
      );
    }
  }

  #settle(job: SigningJob, outcome: Buffer | Error): void {
    this.#inFlight.delete(job);
    if (outcome instanceof ChannelClosed) this.#waiting.add(job);
    else job.done(outcome);
    this.#send();
  }
}

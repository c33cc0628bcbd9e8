import type { Socket } from "node:net";
import type { TLSSocket } from "node:tls";
import { SUSPECT_AFTER } from "../../../../ipc/cluster/heartbeat.ts";
import type { Body } from "../../../../ipc/messages.ts";
import { linkSession } from "../../cluster/link-session.ts";
import { MAX_SILENCE, RETIRING } from "../../cluster/wire.ts";
import type { Session } from "../../transport/http2/session.ts";
import type { Stream } from "../../transport/http2/stream.ts";

/** A session has 2^30 stream ids. */
const MAX_REQUESTS = 2 ** 29;

export type Peer = Pick<Body<"useLink">, "node" | "instance" | "serial">;

export interface Passenger {
  /** Called about twice a second. */
  onBeat(): void;
}

/** A front worker's connection to one minion worker. */
export class Link {
  readonly peer: Peer;
  /** Resolves once it takes no more requests. */
  readonly retired: Promise<void>;
  /** The clients' connections that are tied to it. */
  ties = 0;
  isSilent = false;
  readonly #session: Session;
  readonly #passengers = new Set<Passenger>();
  readonly #retirement = Promise.withResolvers<void>();
  #isRetired = false;
  #requests = 0;

  /** `isPresent` is whether the minion still answers the hub, which tells a busy worker from a lost one. */
  constructor(tcp: Socket, socket: TLSSocket, peer: Peer, isPresent: () => boolean) {
    this.peer = peer;
    this.retired = this.#retirement.promise;
    this.#session = linkSession(socket, "front", {
      pinged: (payload) => payload === RETIRING && this.retire(),
      noticed: (frame) => frame === "goaway" && this.retire(),
      beat: (silence) => {
        this.isSilent = silence >= SUSPECT_AFTER;
        if (this.isSilent && (silence >= MAX_SILENCE || !isPresent())) {
          // After a plain close, the kernel would still deliver the requests that have by then gone elsewhere.
          tcp.resetAndDestroy();
          socket.destroy();
        }
        for (const passenger of this.#passengers) passenger.onBeat();
      },
    });
    socket.on("close", () => this.retire());
  }

  get isOpen(): boolean {
    return !this.#isRetired && this.#session.isOpen;
  }

  get load(): number {
    return this.ties + this.#passengers.size;
  }

  /** The passenger calls `leave` once the stream has closed. */
  request(passenger: Passenger, head: string, hasBody: boolean): Stream {
    const stream = this.#session.request(head, hasBody);
    this.#passengers.add(passenger);
    if (++this.#requests === MAX_REQUESTS) this.retire();
    return stream;
  }

  leave(passenger: Passenger): void {
    this.#passengers.delete(passenger);
    if (this.#isRetired) this.retire();
  }

  /** It closes once the requests in hand are over. */
  retire(): void {
    this.#isRetired = true;
    this.#retirement.resolve();
    if (this.#passengers.size === 0) this.#session.close();
  }
}

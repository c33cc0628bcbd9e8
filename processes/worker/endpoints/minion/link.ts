import type { Socket } from "node:net";
import type { TLSSocket } from "node:tls";
import { SUSPECT_AFTER } from "../../../../ipc/cluster/heartbeat.ts";
import type { Body } from "../../../../ipc/messages.ts";
import { linkSession } from "../../transport/cluster/link-session.ts";
import { MAX_SILENCE, RETIRING } from "../../transport/cluster/wire.ts";
import type { Session } from "../../transport/http2/session.ts";
import type { Stream } from "../../transport/http2/stream.ts";

/** A session has 2^30 stream ids. */
const MAX_REQUESTS = 2 ** 29;

export type Peer = Pick<Body<"useLink">, "node" | "instance" | "serial">;

export interface ActiveRequest {
  /** Called about twice a second. */
  onHeartbeat(): void;
}

/** A front worker's connection to one minion worker. */
export class Link {
  readonly peer: Peer;
  /** Resolves once it takes no more requests. */
  readonly retired: Promise<void>;
  /** How many client connections are pinned to it. */
  pins = 0;
  isSilent = false;
  readonly #session: Session;
  readonly #active = new Set<ActiveRequest>();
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
      heartbeat: (silence) => {
        this.isSilent = silence >= SUSPECT_AFTER;
        if (this.isSilent && (silence >= MAX_SILENCE || !isPresent())) {
          // After a plain close, the kernel would still deliver the requests that have by then gone elsewhere.
          tcp.resetAndDestroy();
          socket.destroy();
        }
        for (const request of this.#active) request.onHeartbeat();
      },
    });
    socket.on("close", () => this.retire());
  }

  get isOpen(): boolean {
    return !this.#isRetired && this.#session.isOpen;
  }

  get load(): number {
    return this.pins + this.#active.size;
  }

  /** The caller must call `leave` once the stream has closed. */
  request(request: ActiveRequest, head: string, hasBody: boolean): Stream {
    const stream = this.#session.request(head, hasBody);
    this.#active.add(request);
    if (++this.#requests === MAX_REQUESTS) this.retire();
    return stream;
  }

  leave(request: ActiveRequest): void {
    this.#active.delete(request);
    if (this.#isRetired) this.retire();
  }

  /** Takes no more requests, and closes once the active ones are over. */
  retire(): void {
    this.#isRetired = true;
    this.#retirement.resolve();
    if (this.#active.size === 0) this.#session.close();
  }
}

import { createServer, type Socket } from "node:net";
import type { TLSSocket } from "node:tls";
import { log, ThrottledLog } from "../../base/log.ts";
import { descriptorFrom } from "../../ipc/cluster/descriptor.compat.ts";
import { HANDSHAKE_TIMEOUT, reasonOf, secureAsServer, TOKEN_NAME } from "../../ipc/cluster/handshake.ts";

const MAX_UNAUTHENTICATED = 512;
const BACKLOG = 1024;
const HANDSHAKE_RECORD = 0x16;
const RECORD_HEADER = 5;
const MAX_HELLO = 4096;
/** A ClientHello ends with the name of its key, as it is, behind the name's length. Here that is 64, or "@". */
const TICKET_NAME = /\0@([\da-f]{64})/;

/** A connection of which only the ClientHello has been read. */
export interface PendingLink {
  fd: number;
  hello: Buffer;
}

const refusals = new ThrottledLog("refused minions");

/** The cluster's port. A connection either names the ticket of an expected link, or must prove that it has the token. */
export class ClusterListener {
  /** Oldest first, with their deadlines. */
  readonly #unauthenticated = new Map<Socket, NodeJS.Timeout>();
  readonly #expected = new Map<string, (link: PendingLink) => void>();

  open(listener: number, key: string, admit: (socket: TLSSocket) => void): void {
    const server = createServer({ noDelay: true }, (socket) => {
      this.#track(socket);
      readHello(socket, (hello) => this.#handOver(socket, hello) || this.#authenticate(socket, hello, key, admit));
    });
    server.on("error", (error) => log.error(`cannot accept minions: ${error.message}`));
    server.listen({ fd: listener, backlog: BACKLOG });
  }

  /** Resolves with the first connection that names this ticket, or with nothing if none comes in time. */
  async expect(name: string): Promise<PendingLink | undefined> {
    const { promise, resolve } = Promise.withResolvers<PendingLink | undefined>();
    const timer = setTimeout(resolve, HANDSHAKE_TIMEOUT, undefined);
    this.#expected.set(name, resolve);
    const link = await promise;
    clearTimeout(timer);
    this.#expected.delete(name);
    return link;
  }

  #track(socket: Socket): void {
    // The oldest is closed to make room, so that idle connections cannot keep minions out.
    const [oldest] = this.#unauthenticated.keys();
    if (oldest && this.#unauthenticated.size >= MAX_UNAUTHENTICATED) this.#untrack(oldest).destroy();
    this.#unauthenticated.set(
      socket,
      setTimeout(() => socket.destroy(), HANDSHAKE_TIMEOUT),
    );
    socket.on("error", () => {}).on("close", () => this.#untrack(socket));
  }

  #untrack(socket: Socket): Socket {
    clearTimeout(this.#unauthenticated.get(socket));
    this.#unauthenticated.delete(socket);
    return socket;
  }

  #handOver(socket: Socket, hello: Buffer): boolean {
    const name = TICKET_NAME.exec(hello.toString("latin1"))?.[1];
    if (name === undefined) return false;
    const deliver = this.#expected.get(name);
    if (deliver) deliver({ fd: descriptorFrom(socket), hello });
    else socket.destroy();
    return true;
  }

  async #authenticate(socket: Socket, hello: Buffer, key: string, admit: (socket: TLSSocket) => void): Promise<void> {
    const { remoteAddress } = socket;
    let secured: TLSSocket;
    try {
      secured = await secureAsServer(socket, hello, { name: TOKEN_NAME, key });
    } catch (error) {
      return refusals.write(`refused ${remoteAddress}, which did not prove the token: ${reasonOf(error)}`);
    }
    this.#untrack(socket);
    admit(secured);
  }
}

/** Reads one TLS record, and leaves the socket paused. Closes it on anything else. */
function readHello(socket: Socket, onHello: (hello: Buffer) => void): void {
  let hello = Buffer.alloc(0);
  socket.on("data", function onData(bytes: Buffer) {
    hello = Buffer.concat([hello, bytes]);
    if (hello[0] !== HANDSHAKE_RECORD || hello.length > MAX_HELLO) return void socket.destroy();
    if (hello.length < RECORD_HEADER || hello.length < RECORD_HEADER + hello.readUInt16BE(3)) return;
    socket.off("data", onData).pause();
    onHello(hello);
  });
}

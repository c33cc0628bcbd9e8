// The answering end of a socket on which native/preload asks for what a sandbox denies. A request is one packet: a
// letter, then its payload. The socket for the reply comes with it, and perhaps one of the caller's own.
import { closeSync } from "node:fs";
import { SocketAddress } from "node:net";
import { constants } from "node:os";
import { native, type Watcher } from "../native/index.ts";
import type { Destination } from "../settings/model.ts";
import { closeAll } from "./socket.ts";

const MAX_REQUEST = 8192;
const Family = { unix: 1, inet: 2, inet6: 10 };
const { EAGAIN, EINVAL, EIO, EMFILE } = constants.errno;

const scratch = Buffer.allocUnsafeSlow(MAX_REQUEST);

export interface BrokerReply {
  /** Or minus errno. */
  result: number;
  text?: string;
  /** Closed once it is sent. */
  socket?: number;
}

/** `socket` is the caller's own, and is closed after the reply. Nothing about it, or the payload, can be trusted. */
export type BrokerHandler = (payload: Buffer, socket?: number) => BrokerReply | undefined | Promise<BrokerReply>;

export class Broker {
  readonly #fd: number;
  readonly #handlers: Record<string, BrokerHandler>;
  readonly #watcher: Watcher;
  #isClosed = false;

  /** Takes over `fd`. `handlers` are by letter. */
  constructor(fd: number, handlers: Record<string, BrokerHandler>) {
    this.#fd = fd;
    this.#handlers = handlers;
    // One request to a turn of the loop, so that a flood holds up nothing else.
    this.#watcher = new native.Watcher(fd, () => this.#receive());
    this.#watcher.watch(true, false);
  }

  close(): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    this.#watcher.close();
    closeSync(this.#fd);
  }

  #receive(): void {
    const descriptors: number[] = [];
    const size = native.receive(this.#fd, scratch, descriptors);
    if (size > 0) return this.#answer(Buffer.from(scratch.subarray(0, size)), descriptors);
    closeAll(descriptors);
    if (size !== -EAGAIN && size !== -EMFILE) this.close();
  }

  #answer(request: Buffer, descriptors: number[]): void {
    const [replyTo, socket] = descriptors;
    const reply = ({ result, text = "", socket: given }: BrokerReply = { result: 0 }): void => {
      const bytes = Buffer.concat([Buffer.from(Int32Array.of(result).buffer), Buffer.from(text)]);
      const sent = given === undefined ? [] : [given];
      if (replyTo !== undefined) native.send(replyTo, bytes, sent);
      closeAll([...descriptors, ...sent]);
    };
    const handler = this.#handlers[request.toString("latin1", 0, 1)];
    if (!handler) return reply({ result: -EINVAL });
    Promise.try(handler, request.subarray(1), socket).then(reply, () => reply({ result: -EIO }));
  }
}

/** Reads a struct sockaddr. An abstract socket's name starts with "@". */
export function parseSocketAddress(bytes: Buffer): Destination | undefined {
  const family = bytes.length > 2 ? bytes.readUInt16LE() : undefined;
  if (family === Family.inet && bytes.length >= 8) {
    return { host: bytes.subarray(4, 8).join("."), port: bytes.readUInt16BE(2) };
  }
  if (family === Family.inet6 && bytes.length >= 24) {
    const address = bytes.toString("hex", 8, 24).replace(/.{4}(?!$)/g, "$&:");
    return { host: new SocketAddress({ address, family: "ipv6" }).address, port: bytes.readUInt16BE(2) };
  }
  if (family !== Family.unix) return undefined;
  const name = bytes.toString("utf8", 2);
  return { socket: name.startsWith("\0") ? `@${name.slice(1).replace(/\0+$/, "")}` : name.replace(/\0.*/s, "") };
}

// Carries connections to an app. What the app holds as a listening socket is the far end of this queue, and what it
// accepts is one end of a socket pair that was sent through it. So reaching an app takes this descriptor, and no right
// to connect or to see a path.
import { closeSync } from "node:fs";
import { constants } from "node:os";
import { native, type Watcher } from "../native/index.ts";
import { closeAll } from "./socket.ts";

const CARRIER = Buffer.alloc(1);

export class ConnectionQueue {
  readonly #fd: number;
  readonly #backlog: number;
  readonly #watcher: Watcher;
  /** The app's ends of connections for which the kernel's queue has no room yet. */
  readonly #waiting: number[] = [];
  #isClosed = false;

  /** Takes over `fd`. `onEnd` is called if the app stops listening. */
  constructor(fd: number, backlog: number, onEnd: () => void = () => {}) {
    this.#fd = fd;
    this.#backlog = backlog;
    this.#watcher = new native.Watcher(fd, () => {
      if (this.isOpen) return void this.#flush();
      this.close();
      onEnd();
    });
    this.#watcher.watch(true, false);
  }

  /** Whether the app still listens. It never writes here, so a readable socket means that it has closed. */
  get isOpen(): boolean {
    if (this.#isClosed) return false;
    const descriptors: number[] = [];
    const received = native.receive(this.#fd, Buffer.alloc(1), descriptors);
    closeAll(descriptors);
    return received === -constants.errno.EAGAIN;
  }

  /** For another process to connect through. */
  duplicate(): number {
    return native.duplicate(this.#fd);
  }

  /** Returns the caller's end of a new connection, or undefined if the app has stopped listening or is far behind. */
  connect(): number | undefined {
    if (this.#isClosed || this.#waiting.length >= this.#backlog) return undefined;
    const [ours, theirs] = native.socketPair();
    if (this.handOver(theirs)) return ours;
    closeSync(ours);
    return undefined;
  }

  /** Has the app accept a connected socket, which it takes over. Returns false if that had to be dropped. */
  handOver(socket: number): boolean {
    if (!this.#isClosed && this.#waiting.length < this.#backlog) return this.#waiting.push(socket) > 1 || this.#flush();
    closeSync(socket);
    return false;
  }

  close(): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    this.#watcher.close();
    closeAll([this.#fd, ...this.#waiting.splice(0)]);
  }

  /** Returns false if a connection had to be dropped. */
  #flush(): boolean {
    let isSound = true;
    for (let next = this.#waiting[0]; next !== undefined; next = this.#waiting[0]) {
      const sent = native.send(this.#fd, CARRIER, [next]);
      if (sent === -constants.errno.EAGAIN) break;
      isSound &&= sent > 0;
      closeSync(next);
      this.#waiting.shift();
    }
    this.#watcher.watch(true, this.#waiting.length > 0);
    return isSound;
  }
}

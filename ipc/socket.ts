import { closeSync } from "node:fs";
import { constants } from "node:os";
import { sleepSync } from "../base/timing.ts";
import { native, type Watcher } from "../native/index.ts";
import { encodeFrame, FrameReader, Violation } from "./frames.ts";

/** In one system call, and waiting for their frames. */
const MAX_DESCRIPTORS = 32;
const MAX_UNSENT_BYTES = 128 * 1024 * 1024;
const WOULD_BLOCK = -constants.errno.EAGAIN;
const DESCRIPTORS_LOST = -constants.errno.EMFILE;

const scratch = Buffer.allocUnsafeSlow(64 * 1024);

export interface FrameListener {
  /** May throw a Violation. */
  onFrame(frame: unknown): void;
  /** Called once, unless `close` comes first. */
  onEnd(violation?: string): void;
  /** Replaces the plain recvmsg call. */
  receive?: typeof native.receive;
  /** Sends the frames of one tick together, so that the peer is woken once. */
  gathers?: boolean;
}

export function closeAll(descriptors: readonly number[]): void {
  for (const fd of descriptors) closeSync(fd);
}

/** A Unix socket that carries frames and descriptors, in bounded memory and without blocking. */
export class FrameSocket {
  readonly #fd: number;
  readonly #listener: FrameListener;
  readonly #reader: FrameReader;
  readonly #watcher: Watcher;
  readonly #arrived: number[] = [];
  readonly #unsent: { bytes: Buffer; descriptors: readonly number[] }[] = [];
  readonly #gathered: Buffer[] = [];
  readonly #gatheredDescriptors: number[] = [];
  #unsentBytes = 0;
  #blocked = false;
  #closed = false;

  constructor(fd: number, frameLimit: number, listener: FrameListener) {
    this.#fd = fd;
    this.#listener = listener;
    this.#reader = new FrameReader(frameLimit);
    this.#watcher = new native.Watcher(fd, (status) => this.#onReady(status));
    this.#watcher.watch(true, false);
  }

  get closed(): boolean {
    return this.#closed;
  }

  /** Bytes that the peer has yet to take. */
  get backlog(): number {
    return this.#unsentBytes;
  }

  /** Takes over the descriptors. */
  send(frame: unknown, descriptors: readonly number[] = []): void {
    const bytes = encodeFrame(frame);
    if (!this.#listener.gathers) return this.#queue(bytes, descriptors);
    if (this.#gatheredDescriptors.length + descriptors.length > MAX_DESCRIPTORS) this.#queueGathered();
    this.#gatheredDescriptors.push(...descriptors);
    if (this.#gathered.push(bytes) === 1) process.nextTick(() => this.#queueGathered());
  }

  /** Blocks until the kernel has every frame, or the peer is gone. Only for a peer that is trusted to read. */
  flushSync(): void {
    this.#queueGathered();
    while (this.#blocked && !this.#closed) {
      sleepSync(1);
      this.#flush();
    }
  }

  claimDescriptors(count: number): number[] {
    if (this.#arrived.length < count) throw new Violation("a message without its descriptors");
    return this.#arrived.splice(0, count);
  }

  /** Reads the frames that a peer sent before it exited. */
  readRemaining(): void {
    // A socket holds less than this; the bound is for a peer whose own child still writes.
    for (let reads = 0; reads < 16; reads++) {
      if (!this.#receive()) break;
    }
  }

  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    this.#watcher.close();
    closeAll([this.#fd, ...this.#arrived.splice(0), ...this.#unsent.splice(0).flatMap((item) => item.descriptors)]);
  }

  #queueGathered(): void {
    if (this.#gathered.length === 0) return;
    const frames = this.#gathered.splice(0);
    this.#queue(
      frames.length === 1 ? (frames[0] as Buffer) : Buffer.concat(frames),
      this.#gatheredDescriptors.splice(0),
    );
  }

  #queue(bytes: Buffer, descriptors: readonly number[]): void {
    if (this.#closed) return closeAll(descriptors);
    this.#unsent.push({ bytes, descriptors });
    this.#unsentBytes += bytes.length;
    if (!this.#blocked) this.#flush();
    if (this.#unsentBytes > MAX_UNSENT_BYTES) this.#end("it does not read its messages");
  }

  #onReady(status: number): void {
    if (status < 0) {
      this.readRemaining();
      this.#end();
      return;
    }
    if (this.#blocked) this.#flush();
    this.#receive();
  }

  /** Dispatches what one read brings, and returns whether it brought anything. */
  #receive(): boolean {
    if (this.#closed) return false;
    const received = (this.#listener.receive ?? native.receive)(this.#fd, scratch, this.#arrived);
    if (received <= 0) {
      // Going on would give later messages the wrong descriptors.
      if (received === DESCRIPTORS_LOST) this.#end("descriptors were lost: too many at once, or too many open files");
      else if (received !== WOULD_BLOCK) this.#end();
      return false;
    }
    try {
      for (const frame of this.#reader.read(scratch.subarray(0, received))) {
        if (!this.#closed) this.#listener.onFrame(frame);
      }
      if (this.#arrived.length > MAX_DESCRIPTORS) throw new Violation("descriptors that nobody asked for");
    } catch (error) {
      if (!(error instanceof Violation)) throw error;
      this.#end(error.message);
    }
    return true;
  }

  #flush(): void {
    let finished = 0;
    for (let next = this.#unsent[0]; next; next = this.#unsent[finished]) {
      const sent = native.send(this.#fd, next.bytes, next.descriptors);
      if (sent === WOULD_BLOCK) break;
      // After any other failure the peer is gone, which the reading side will notice.
      const done = sent < 0 ? next.bytes.length : sent;
      closeAll(next.descriptors);
      next.descriptors = [];
      this.#unsentBytes -= done;
      if (done === next.bytes.length) finished++;
      else next.bytes = next.bytes.subarray(done);
    }
    // At once, because taking frames off a long queue one by one takes quadratic time.
    this.#unsent.splice(0, finished);
    const blocked = this.#unsent.length > 0;
    if (blocked !== this.#blocked) this.#watcher.watch(true, blocked);
    this.#blocked = blocked;
  }

  #end(violation?: string): void {
    if (this.#closed) return;
    this.close();
    this.#listener.onEnd(violation);
  }
}

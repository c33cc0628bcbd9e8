// Carries the lines of a thread's logger to the main thread. They have a port of their own, so that the main thread
// can take them all at once when the process exits. A thread imports this, so it must not need the addon.
import { MessageChannel, type MessagePort, receiveMessageOnPort } from "node:worker_threads";

/** A thread that is this far ahead waits. */
const MAX_BACKLOG = 8 * 1024 * 1024;
/** About what a queued message costs beyond its text. */
const LINE_OVERHEAD = 256;

export interface ThreadLogEnd {
  port: MessagePort;
  /** The size of the lines that are on their way. */
  backlog: Int32Array;
}

/** In the thread. */
export function sendLine({ port, backlog }: ThreadLogEnd, line: string): void {
  for (let size = Atomics.load(backlog, 0); size > MAX_BACKLOG; size = Atomics.load(backlog, 0)) {
    Atomics.wait(backlog, 0, size);
  }
  Atomics.add(backlog, 0, line.length + LINE_OVERHEAD);
  port.postMessage(line);
}

/** In the main thread. */
export class ThreadLog {
  readonly threadEnd: ThreadLogEnd;
  readonly #port: MessagePort;
  readonly #onLine: (line: string) => void;

  constructor(onLine: (line: string) => void) {
    const { port1, port2 } = new MessageChannel();
    this.threadEnd = { port: port2, backlog: new Int32Array(new SharedArrayBuffer(4)) };
    this.#port = port1.on("message", (line: string) => this.#take(line));
    this.#onLine = onLine;
  }

  /** Takes the lines that have been sent so far, and none that the thread goes on to send. */
  flush(): void {
    for (let left = Atomics.load(this.threadEnd.backlog, 0); left > 0; ) {
      const line: string | undefined = receiveMessageOnPort(this.#port)?.message;
      if (line === undefined) return;
      left -= line.length + LINE_OVERHEAD;
      this.#take(line);
    }
  }

  close(): void {
    this.flush();
    this.#port.close();
  }

  #take(line: string): void {
    this.#onLine(line);
    Atomics.sub(this.threadEnd.backlog, 0, line.length + LINE_OVERHEAD);
    Atomics.notify(this.threadEnd.backlog, 0);
  }
}

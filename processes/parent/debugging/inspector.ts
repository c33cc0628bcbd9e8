// The ports that --inspect opens. Node's inspector listens on a port of native/preload, so no sandbox is widened for
// it. The parent accepts on loopback and hands each connection over, unread.
import { closeSync } from "node:fs";
import { createServer } from "node:net";
import { constants } from "node:os";
import { causeOf } from "../../../base/errors.ts";
import { log } from "../../../base/log.ts";
import { Broker, parseSocketAddress } from "../../../ipc/broker.ts";
import { descriptorFrom } from "../../../ipc/cluster/descriptor.compat.ts";
import { ConnectionQueue } from "../../../ipc/connection-queue.ts";
import { native } from "../../../native/index.ts";

export const LOOPBACK = "127.0.0.1";
const BACKLOG = 16;
const MAX_PORT = 65_535;

/** The port of one worker or instance, which its successors take over. */
export class Inspector {
  static readonly #byName = new Map<string, Inspector>();

  readonly port: number;
  /** Oldest first. If a successor fails to start, its predecessor is reached again. */
  #queues: ConnectionQueue[] = [];

  /** Ports count up from `firstPort`, in the order in which processes first start. With 0, each is any free one. */
  static of(name: string, firstPort: number): Inspector {
    const all = Inspector.#byName;
    const inspector = all.get(name) ?? new Inspector(name, firstPort && firstPort + all.size);
    all.set(name, inspector);
    return inspector;
  }

  private constructor(name: string, port: number) {
    const fd = listen(name, port);
    this.port = native.localAddress(fd)?.port as number;
    createServer({ pauseOnConnect: true }, (socket) => this.#handOver(descriptorFrom(socket)))
      .on("error", (error) => log.warn(`the inspector of ${name} missed a connection: ${causeOf(error)}`))
      .listen({ fd })
      .unref();
    log.warn(`the inspector of ${name} is on ${LOOPBACK}:${this.port}; whoever connects can run code in it`, {
      port: this.port,
    });
  }

  /** New connections go to this queue, for as long as it is open. */
  offer(queue: ConnectionQueue): void {
    if (!this.#queues.includes(queue)) this.#queues = [...this.#queues.filter(({ isOpen }) => isOpen), queue];
  }

  /** For a process that has no other virtual port. Takes over `fd`, and leaves its other addresses to the sandbox. */
  answerOn(fd: number): Broker {
    let isListening = false;
    return new Broker(fd, {
      C: () => ({ result: -constants.errno.ENOENT }),
      L: (payload) => {
        const address = parseSocketAddress(payload);
        if (isListening || !address || !("port" in address) || address.port !== this.port)
          return { result: -constants.errno.ENOSYS };
        isListening = true;
        const [ours, theirs] = native.socketPair();
        this.offer(new ConnectionQueue(ours, BACKLOG));
        return { result: this.port, socket: theirs };
      },
    });
  }

  #handOver(connection: number): void {
    const queue = this.#queues.findLast(({ isOpen }) => isOpen);
    if (queue) queue.handOver(connection);
    else closeSync(connection);
  }
}

function listen(name: string, port: number): number {
  let fd: number | undefined;
  try {
    if (port > MAX_PORT) throw new Error("there is no such port");
    fd = native.bindTcp(LOOPBACK, port, false);
    native.listen(fd, BACKLOG);
    return fd;
  } catch (error) {
    if (fd !== undefined) closeSync(fd);
    throw new Error(`cannot open port ${port} for the inspector of ${name}: ${causeOf(error)}; try --inspect=PORT`);
  }
}

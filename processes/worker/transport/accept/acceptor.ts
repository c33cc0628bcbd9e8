import { closeSync } from "node:fs";
import { constants } from "node:os";
import { getSystemErrorMessage } from "node:util";
import { ThrottledLog } from "../../../../base/log.ts";
import type { LoadBoard } from "../../../../ipc/load-board.ts";
import { native, type Watcher } from "../../../../native/index.ts";
import type { WorkerSettings } from "../../../../settings/model.ts";
import type { ProtocolFactory } from "../connection/connection.ts";
import type { Pump } from "../connection/pump.ts";

const { EAGAIN, ECONNABORTED, EINTR } = constants.errno;
/** How long a connection is left for a less loaded worker, and how many times in a row. */
const YIELD_DELAY = 1;
const MAX_YIELDS = 8;
const PAUSE_AFTER_ERROR = 100;

export interface ListeningSocket {
  fd: number;
  factory: ProtocolFactory;
  /** False if no other worker watches it. */
  isShared: boolean;
}

const failures = new ThrottledLog("accepting");

/** Takes this worker's share of the connections from the listeners that all workers watch. */
export class Acceptor {
  readonly #sockets: (ListeningSocket & { watcher: Watcher })[] = [];
  readonly #pump: Pump;
  #share?: { board: LoadBoard; settings: WorkerSettings };
  #isOpen = false;
  #hasSharedSockets = false;
  #isWatching = false;
  readonly #holds = new Set<object>();
  #pause?: NodeJS.Timeout;
  #yields = 0;
  #turnAtYield = 0;

  constructor(pump: Pump) {
    this.#pump = pump;
    pump.onClose = () => this.#update();
  }

  prepare(sockets: readonly ListeningSocket[], board: LoadBoard, settings: WorkerSettings): void {
    this.#share = { board, settings };
    this.#hasSharedSockets = sockets.some((socket) => socket.isShared);
    for (const socket of sockets) {
      this.#sockets.push({
        ...socket,
        watcher: new native.Watcher(socket.fd, () => this.#acceptFrom(socket, board, settings)),
      });
    }
  }

  open(): void {
    this.#isOpen = this.#sockets.length > 0;
    this.#update();
  }

  /** Accepts nothing until the result is called. */
  hold(): () => void {
    const hold = {};
    this.#holds.add(hold);
    this.#update();
    return () => {
      this.#holds.delete(hold);
      this.#update();
    };
  }

  close(): void {
    this.#isOpen = false;
    this.#update();
    for (const { watcher, fd } of this.#sockets.splice(0)) {
      watcher.close();
      closeSync(fd);
    }
  }

  #acceptFrom({ fd, factory, isShared }: ListeningSocket, board: LoadBoard, settings: WorkerSettings): void {
    for (let count = 0; count < settings.acceptThreshold && this.#isWatching; count++) {
      if (isShared && this.#yieldsToPeer(board)) break;
      const result = this.#pump.accept(fd, factory);
      if (result === -EAGAIN) break;
      if (result >= 0) {
        if (isShared) board.countAccept();
      } else if (result !== -ECONNABORTED && result !== -EINTR) {
        failures.write(`cannot accept: ${getSystemErrorMessage(result)}; see worker_rlimit_nofiles`);
        this.#pauseFor(PAUSE_AFTER_ERROR);
      }
      this.#update();
    }
    this.#update();
  }

  #yieldsToPeer(board: LoadBoard): boolean {
    const peer = board.betterPlaced();
    if (peer === undefined) return false;
    const { turn } = board;
    this.#yields = turn === this.#turnAtYield ? this.#yields + 1 : 1;
    this.#turnAtYield = turn;
    // Nobody has accepted for several milliseconds, so that worker is busy or dead.
    if (this.#yields >= MAX_YIELDS) board.passOver(peer);
    this.#pauseFor(YIELD_DELAY);
    return true;
  }

  #pauseFor(delay: number): void {
    this.#pause = setTimeout(() => {
      this.#pause = undefined;
      this.#update();
    }, delay);
  }

  #update(): void {
    if (!this.#share) return;
    const { board, settings } = this.#share;
    const hasRoom = this.#isOpen && this.#holds.size === 0 && this.#pump.size < settings.maxConnections;
    board.publish(this.#pump.size, hasRoom && this.#hasSharedSockets);
    const watching = hasRoom && !this.#pause;
    if (watching === this.#isWatching) return;
    this.#isWatching = watching;
    for (const { watcher } of this.#sockets) watcher.watch(watching, false);
  }
}

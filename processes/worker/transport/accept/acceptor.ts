import { closeSync } from "node:fs";
import { constants } from "node:os";
import { getSystemErrorMessage } from "node:util";
import { ThrottledLog } from "../../../../base/log.ts";
import type { LoadBoard } from "../../../../ipc/load-board.ts";
import { native, type Watcher } from "../../../../native/index.ts";
import type { WorkerSettings } from "../../../../settings/model.ts";
import type { Entrance } from "../connection/connection.ts";
import type { Pump } from "../connection/pump.ts";

const { EAGAIN, ECONNABORTED, EINTR } = constants.errno;
/** How long a connection is left for a better placed worker, and how many times in a row. */
const COURTESY = 1;
const MAX_COURTESIES = 8;
const PAUSE_AFTER_ERROR = 100;

export interface Door {
  fd: number;
  entrance: Entrance;
  /** False if no other worker watches it. */
  isShared: boolean;
}

const failures = new ThrottledLog("accepting");

/** Takes this worker's share of the connections from the listeners that all workers watch. */
export class Acceptor {
  readonly #doors: (Door & { watcher: Watcher })[] = [];
  readonly #pump: Pump;
  #share?: { board: LoadBoard; settings: WorkerSettings };
  #isOpen = false;
  #sharesDoors = false;
  #isWatching = false;
  readonly #holds = new Set<object>();
  #pause?: NodeJS.Timeout;
  #courtesies = 0;
  #turnAtCourtesy = 0;

  constructor(pump: Pump) {
    this.#pump = pump;
    pump.onClose = () => this.#update();
  }

  prepare(doors: readonly Door[], board: LoadBoard, settings: WorkerSettings): void {
    this.#share = { board, settings };
    this.#sharesDoors = doors.some((door) => door.isShared);
    for (const door of doors) {
      this.#doors.push({
        ...door,
        watcher: new native.Watcher(door.fd, () => this.#acceptFrom(door, board, settings)),
      });
    }
  }

  open(): void {
    this.#isOpen = this.#doors.length > 0;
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
    for (const { watcher, fd } of this.#doors.splice(0)) {
      watcher.close();
      closeSync(fd);
    }
  }

  #acceptFrom({ fd, entrance, isShared }: Door, board: LoadBoard, settings: WorkerSettings): void {
    for (let count = 0; count < settings.acceptThreshold && this.#isWatching; count++) {
      if (isShared && this.#leavesItToAnother(board)) break;
      const result = this.#pump.accept(fd, entrance);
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

  #leavesItToAnother(board: LoadBoard): boolean {
    const peer = board.betterPlaced();
    if (peer === undefined) return false;
    const { turn } = board;
    this.#courtesies = turn === this.#turnAtCourtesy ? this.#courtesies + 1 : 1;
    this.#turnAtCourtesy = turn;
    // Nobody has accepted for several milliseconds, so that worker is busy or dead.
    if (this.#courtesies >= MAX_COURTESIES) board.passOver(peer);
    this.#pauseFor(COURTESY);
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
    board.publish(this.#pump.size, hasRoom && this.#sharesDoors);
    const watching = hasRoom && !this.#pause;
    if (watching === this.#isWatching) return;
    this.#isWatching = watching;
    for (const { watcher } of this.#doors) watcher.watch(watching, false);
  }
}

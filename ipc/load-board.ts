// Memory that a generation's workers share to decide who takes the next connection. It is only advice:
// a worker that writes false counts can skew the balance, or delay a connection by a few milliseconds.
import { native } from "../native/index.ts";

// A row to each worker, on its own cache line. Row 0 holds the count of all connections accepted.
const ROW = 16;
const ACCEPTING = 0;
const CONNECTIONS = 1;
const LAST_TURN = 2;

export function createLoadBoard(workers: number): number {
  return native.createSharedMemory("redoubt-load-board", (workers + 1) * ROW * 4);
}

export class LoadBoard {
  readonly #cells: Int32Array;
  readonly #workers: number;
  readonly #self: number;

  constructor(memory: SharedArrayBuffer, self: number) {
    this.#cells = new Int32Array(memory);
    this.#workers = this.#cells.length / ROW - 1;
    this.#self = self;
  }

  /** Advances whenever any worker accepts. */
  get turn(): number {
    return this.#get(0, LAST_TURN);
  }

  publish(connections: number, accepting: boolean): void {
    this.#cells[this.#self * ROW + CONNECTIONS] = connections;
    this.#cells[this.#self * ROW + ACCEPTING] = accepting ? 1 : 0;
  }

  countAccept(): void {
    this.#cells[this.#self * ROW + LAST_TURN] = Atomics.add(this.#cells, LAST_TURN, 1) + 1;
  }

  /** Finds a worker with clearly fewer connections, or with no more and no recent accept. */
  betterPlaced(): number | undefined {
    const held = this.#get(this.#self, CONNECTIONS);
    const overdue = Math.max(2 * this.#workers, this.#waited(this.#self));
    for (let peer = 1; peer <= this.#workers; peer++) {
      if (peer === this.#self || !this.#get(peer, ACCEPTING)) continue;
      const theirs = this.#get(peer, CONNECTIONS);
      if (theirs + 1 + (held >> 3) < held || (theirs <= held && this.#waited(peer) > overdue)) return peer;
    }
    return undefined;
  }

  /** Stops waiting for a worker that is busy or dead, until it publishes again. */
  passOver(peer: number): void {
    this.#cells[peer * ROW + ACCEPTING] = 0;
  }

  #waited(worker: number): number {
    return (this.turn - this.#get(worker, LAST_TURN)) >>> 0;
  }

  #get(worker: number, cell: number): number {
    return Atomics.load(this.#cells, worker * ROW + cell);
  }
}

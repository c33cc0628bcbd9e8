import { readFileSync } from "node:fs";
import { availableParallelism } from "node:os";
import { Worker } from "node:worker_threads";
import { messageOf } from "../../base/errors.ts";
import { log } from "../../base/log.ts";
import { built } from "../../native/installation.ts";
import { type OperatorPair, parseOperatorPair } from "./operator-pairs.ts";
import type { NamedBytes } from "./pairs.ts";

/** Fewer are parsed in less time than a thread takes to start. */
const PAIRS_BEFORE_THREAD = 300;
const MAX_WAITING = 32;
const IDLE_TIME = 1000;

/** Read now, since there is no code in the jail. */
const program = readFileSync(built("processes/keymgr/parsing-thread.cjs"), "utf8");
const hasSpareCpus = availableParallelism() > 1;

/** Parses the operator's pairs. When hundreds come in a row, a second thread takes as many as it has time for. */
export class PairParser {
  #thread?: ParsingThread;
  #idle?: NodeJS.Timeout;
  #inARow = 0;

  async parse(cert: NamedBytes, key: NamedBytes): Promise<OperatorPair> {
    this.#idle ??= setTimeout(() => this.#rest(), IDLE_TIME).unref();
    this.#idle.refresh();
    if (++this.#inARow === PAIRS_BEFORE_THREAD && hasSpareCpus) this.#thread = startThread();
    const parsed = this.#thread?.hasRoom ? await this.#thread.parse(cert, key) : undefined;
    return parsed ?? parseOperatorPair(cert, key);
  }

  #rest(): void {
    this.#thread?.end();
    this.#thread = undefined;
    this.#inARow = 0;
  }
}

class ParsingThread {
  readonly #worker = new Worker(program, { eval: true, name: "pairs", execArgv: [], env: {} });
  readonly #waiting: ((pair?: OperatorPair) => void)[] = [];
  #isRunning = false;

  constructor() {
    this.#worker.on("online", () => {
      this.#isRunning = true;
    });
    this.#worker.on("message", (pair?: OperatorPair) => this.#waiting.shift()?.(pair));
    // Answers are matched by their order, so even one that cannot be read counts.
    this.#worker.on("messageerror", () => this.#waiting.shift()?.());
    this.#worker.on("error", warnOfNoThread);
    this.#worker.on("exit", () => {
      this.#isRunning = false;
      for (const resolve of this.#waiting.splice(0)) resolve();
    });
  }

  get hasRoom(): boolean {
    return this.#isRunning && this.#waiting.length < MAX_WAITING;
  }

  /** Undefined if the pair is faulty, or if the thread ends first. */
  parse(cert: NamedBytes, key: NamedBytes): Promise<OperatorPair | undefined> {
    // A small Buffer is a view of a large pool, all of which would be copied.
    this.#worker.postMessage([cert, key].map(({ name, bytes }) => ({ name, bytes: new Uint8Array(bytes) })));
    return new Promise((resolve) => this.#waiting.push(resolve));
  }

  end(): void {
    void this.#worker.terminate();
  }
}

/** A limit on processes counts threads too. */
function startThread(): ParsingThread | undefined {
  try {
    return new ParsingThread();
  } catch (error) {
    return void warnOfNoThread(error);
  }
}

function warnOfNoThread(error: unknown): void {
  log.warn(`certificates are parsed on one thread only: ${messageOf(error)}`);
}

// An upgrade keeps the parent's pid, so the parent must execute the new code, and its children cannot outlive that.
// A stand-in serves meanwhile: a whole server of the new code, which shows that this code starts. So no parent ever
// talks to another release's children.
import { type ChildProcess, spawn } from "node:child_process";
import { closeSync } from "node:fs";
import { failure } from "../../../base/errors.ts";
import { execve } from "../../../base/execve.compat.ts";
import { withTimeout } from "../../../base/timing.ts";
import { HANDOVER_VARIABLE, STAND_IN } from "../../../ipc/handover.ts";
import { closeAll } from "../../../ipc/socket.ts";
import { native } from "../../../native/index.ts";
import { keepAcrossExec } from "../../../native/service.ts";
import { LogStream } from "../log-stream.ts";
import { withoutActivation, withoutServiceManager } from "../service-manager.ts";
import { answerSuccessor, type Outgoing } from "./successor.ts";

/** The first run of a new installation may compile it. */
const TIMEOUT = 10 * 60_000;
const KEPT_OUTPUT = 8192;

/** How this server was started, by which an upgrade starts it again. */
export interface Invocation {
  /** Its first word is the path by which the program was reached, which may lead to another installation by now. */
  command: readonly [program: string, ...args: string[]];
  environment: NodeJS.ProcessEnv;
  directory: string;
}

export class StandIn {
  readonly #invocation: Invocation;
  readonly #process: ChildProcess;
  readonly #servesInstead: Promise<boolean>;
  /** Resolves with how it ended. */
  readonly #ended: Promise<string>;
  /** On which the new code will take over from it. */
  readonly #nextHandover: number;
  #errors = "";

  constructor(invocation: Invocation, server: Outgoing) {
    const { command, environment, directory } = invocation;
    const [ours, theirs] = native.socketPair();
    const [ourNext, theirNext] = native.socketPair();
    this.#invocation = invocation;
    this.#nextHandover = ourNext;
    this.#servesInstead = answerSuccessor(ours, server);
    try {
      this.#process = spawn(command[0], command.slice(1), {
        cwd: directory,
        env: { ...withoutServiceManager(environment), [HANDOVER_VARIABLE]: STAND_IN },
        stdio: ["ignore", "inherit", "pipe", theirs, theirNext],
      });
    } finally {
      closeAll([theirs, theirNext]);
    }
    this.#process.stderr?.setEncoding("utf8").on("data", (text: string) => {
      this.#errors = (this.#errors + text).slice(-KEPT_OUTPUT);
    });
    this.#ended = new Promise((resolve) => {
      this.#process.on("error", (error) => resolve(failure(`cannot run ${command[0]}`, error).message));
      this.#process.on("close", (status, signal) =>
        resolve(signal ? `it was killed by ${signal}` : `it exited with status ${status}`),
      );
    });
  }

  /** Resolves once it serves. Otherwise it is gone, and the error says why. */
  async start(): Promise<void> {
    const complaint = `it was not ready within ${TIMEOUT / 1000} s`;
    const outcome = await withTimeout(this.#servesInstead, TIMEOUT, complaint).catch(() => complaint);
    if (outcome === true) return;
    if (outcome) this.#process.kill("SIGKILL");
    const ending = await this.#ended;
    closeSync(this.#nextHandover);
    const reason = outcome || this.#errors.trim().replace(/^redoubt: /, "") || ending;
    throw new Error(`the new code did not start: ${reason}`);
  }

  async stop(): Promise<void> {
    this.#process.kill("SIGTERM");
    await this.#ended;
  }

  /** Executes the new code in this process, which must have no other child left. It inherits `descriptors`. */
  replaceParent(descriptors: readonly number[]): never {
    const { command, environment, directory } = this.#invocation;
    LogStream.flushAll();
    for (const fd of [this.#nextHandover, ...descriptors]) keepAcrossExec(fd);
    process.chdir(directory);
    const handover = `${this.#nextHandover} ${this.#process.pid}`;
    return execve(command, { ...withoutActivation(environment), [HANDOVER_VARIABLE]: handover });
  }
}

import type { ChildProcess } from "node:child_process";
import { closeSync } from "node:fs";
import { failure } from "../../base/errors.ts";
import type { LogLevel } from "../../base/log.ts";
import { type LogFields, log } from "../../base/log.ts";
import { withTimeout } from "../../base/timing.ts";
import type { Broker } from "../../ipc/broker.ts";
import { Channel, ChannelClosed } from "../../ipc/channel.ts";
import { Violation } from "../../ipc/frames.ts";
import type { Dispatcher } from "../../ipc/messages.ts";
import { closeAll } from "../../ipc/socket.ts";
import { native } from "../../native/index.ts";
import { FILE_REPORT_DESCRIPTOR } from "../../native/preload/descriptors.ts";
import { watchDenials } from "../../sandbox/denials.ts";
import { FileGrants } from "../../sandbox/file-grants.ts";
import { jailFor, launch, type Program } from "../../sandbox/launch.ts";
import { type AppProgram, launchApp } from "../../sandbox/launch-app.ts";
import type { Plan } from "../../sandbox/plan.ts";
import { ChildOutput } from "./child-output.ts";
import { Denials } from "./denials/denials.ts";
import { answerFileReports } from "./denials/file-reports.ts";
import { killDescendants } from "./descendants.ts";

const FRAME_LIMIT = 4 * 1024 * 1024;
/** How long a child may outlive its channel. */
const GRACE = 500;
const STOP_TIMEOUT = 1000;
/** More descriptors than starting a child needs at once. */
const DESCRIPTORS_TO_START = 14;

/** One confined child process: its channel, its output and its denied calls. */
export class Child {
  static readonly #living = new Set<Child>();

  readonly name: string;
  readonly plan: Plan;
  readonly startedAt: number = performance.now();
  readonly channel: Channel;
  readonly grants: FileGrants;
  readonly denials: Denials;
  /** The names of those that it was given. */
  readonly variables: string[];
  /** Resolves, once all its output is logged, with how it ended: "exited with status 1". */
  readonly ended: Promise<string>;
  readonly #process: ChildProcess;
  readonly #output: ChildOutput;
  readonly #fileReports?: Broker;
  #stopWatchingDenials?: () => void;

  constructor(
    name: string,
    program: (Omit<Program, "title"> | Omit<AppProgram, "title">) & { reportsFiles?: boolean; gathers?: boolean },
    plan: Plan,
    dispatcher: Dispatcher,
    grants: FileGrants = new FileGrants(plan.policy),
  ) {
    this.name = name;
    this.plan = plan;
    this.grants = grants;
    this.variables = Object.keys(program.environment);
    requireDescriptors(name);
    this.denials = new Denials(plan, (message, fields) => this.logDenial(message, fields));
    const [ours, theirs] = native.socketPair();
    const [reports, theirReports] = program.reportsFiles ? native.socketPair("packets") : [];
    try {
      const descriptors = new Map(program.descriptors);
      if (theirReports !== undefined) descriptors.set(FILE_REPORT_DESCRIPTOR, theirReports);
      const given = { title: `redoubt: ${name}`, descriptors };
      this.#process =
        "command" in program
          ? launchApp({ ...program, ...given }, plan, grants, theirs)
          : launch({ ...program, ...given }, plan, grants, theirs);
    } catch (error) {
      closeAll([ours, reports ?? []].flat());
      throw failure(`start ${name}`, error);
    } finally {
      closeAll([theirs, theirReports ?? []].flat());
    }
    if (reports !== undefined) this.#fileReports = answerFileReports(reports, plan, this.denials);
    this.channel = new Channel(ours, {
      frameLimit: FRAME_LIMIT,
      gathers: program.gathers,
      dispatcher: {
        ...dispatcher,
        log: ({ level, message, fields }) => this.log(level, message, fields),
        filterLoaded: (_nothing, listener) => this.#watchDenials(listener),
      },
      onEnd: (violation) => (violation ? this.expel(violation) : this.killAfter(GRACE)),
    });
    this.#output = new ChildOutput(this.#process, (level, line) => this.log(level, line));
    this.ended = this.#awaitEnd();
  }

  static living(): Child[] {
    return [...Child.#living];
  }

  get pid(): number | undefined {
    return this.#process.pid;
  }

  /** Confines the child and then runs `begin`. If either fails or takes too long, the child is ended. */
  async start<T>(timeout: number, begin: () => Promise<T>): Promise<T> {
    const steps = async (): Promise<T> => {
      await this.channel.ask("confine", jailFor(this.plan, this.pid ?? 0));
      return begin();
    };
    try {
      return await withTimeout(steps(), timeout, `it was not ready within ${timeout / 1000} s`);
    } catch (error) {
      if (!(error instanceof ChannelClosed)) this.kill();
      const ending = await this.ended;
      throw failure(`${this.name} did not start`, error instanceof ChannelClosed ? `it ${ending}` : error);
    }
  }

  /** The socket identifies the sender, whatever the line's fields claim. Only the hub may name a node. */
  log(level: LogLevel, message: string, fields: LogFields = {}): void {
    const node = this.name === "hub" ? fields.node : undefined;
    log[level](message, { ...fields, node, process: this.name, pid: this.pid });
  }

  protected logDenial(message: string, fields?: LogFields): void {
    this.log("warn", message, fields);
  }

  expel(violation: string): void {
    log.error(`${this.name} broke the protocol and is being ended: ${violation}`);
    this.kill();
  }

  /** A child exits when its channel closes. */
  async dismiss(): Promise<void> {
    this.channel.close();
    this.killAfter(STOP_TIMEOUT);
    await this.ended;
  }

  kill(signal: NodeJS.Signals = "SIGKILL"): void {
    this.#process.kill(signal);
  }

  killAfter(delay: number): void {
    const timer = setTimeout(() => this.kill(), delay);
    this.ended.then(() => clearTimeout(timer));
  }

  async #awaitEnd(): Promise<string> {
    const child = this.#process;
    Child.#living.add(this);
    const ending = await new Promise<string>((resolve) => {
      child.on("error", (error) => child.pid === undefined && resolve(`could not be launched: ${error.message}`));
      child.once("exit", (status, signal) =>
        resolve(signal ? `was killed by ${signal}` : `exited with status ${status}`),
      );
    });
    Child.#living.delete(this);
    if (this.pid) killDescendants(this.pid, this.plan.policy);
    this.channel.readRemaining();
    this.channel.close();
    this.#stopWatchingDenials?.();
    this.#fileReports?.close();
    this.denials.flush();
    await this.#output.finish();
    return ending;
  }

  #watchDenials(listener: number): void {
    if (this.#stopWatchingDenials) {
      closeSync(listener);
      throw new Violation("a second seccomp filter");
    }
    this.#stopWatchingDenials = watchDenials(listener, this.plan.policy.tracing, (call) => this.denials.call(call));
  }
}

/** A spawn that runs out of descriptors half-way leaves its pipes open for good. */
function requireDescriptors(name: string): void {
  const taken: number[] = [];
  try {
    while (taken.length < DESCRIPTORS_TO_START) taken.push(...native.socketPair());
  } catch (error) {
    throw failure(`start ${name}`, error);
  } finally {
    closeAll(taken);
  }
}

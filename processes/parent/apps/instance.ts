import { closeSync } from "node:fs";
import type { LogFields, LogLevel } from "../../../base/log.ts";
import { withTimeout } from "../../../base/timing.ts";
import { native } from "../../../native/index.ts";
import { built } from "../../../native/installation.ts";
import { PORT_BROKER_DESCRIPTOR } from "../../../native/preload/descriptors.ts";
import type { AppProgram } from "../../../sandbox/launch-app.ts";
import type { Plan } from "../../../sandbox/plan.ts";
import { Child } from "../child.ts";
import { Instruments } from "../debugging/instruments.ts";
import type { Egress } from "../egress/egress.ts";
import { raiseOomScore } from "../resources.ts";
import { addonAdvice } from "./addon-advice.ts";
import type { AppPlan } from "./plan.ts";
import { numberOf, type Port, Ports } from "./ports.ts";
import { makeTemporaryDirectory, removeTemporaryDirectory } from "./temporary-directory.ts";

const KEPT_LINES = 20;
const KEPT_DENIALS = 3;
const KEPT_CHARACTERS = 500;
/** How long a port that is not the expected one is passed over: it may be for metrics, or a search for a free one. */
const SETTLING_TIME = { first: 250, successor: 3000 };
const NODE_INSPECTOR_PORT = 9229;
/** Node prints it whenever an inspector starts, whoever asked for that. */
const INSPECTOR_NOTICE = /^Debugger listening on ws:\/\/.*:(\d+)\//;

/** Remembers its last lines, to show why it did not start. */
class AppChild extends Child {
  readonly lastLines: string[] = [];
  /** Kept apart, or the stack trace that follows a denial would push it out. */
  readonly lastDenials: string[] = [];
  /** What would mend it, if its output has shown that. */
  advice?: string;
  onInspector?: (port: number) => void;

  override log(level: LogLevel, message: string, fields?: LogFields): void {
    if (this.lastLines.push(message.slice(0, KEPT_CHARACTERS)) > KEPT_LINES) this.lastLines.shift();
    const [, port] = INSPECTOR_NOTICE.exec(message) ?? [];
    if (port) this.onInspector?.(Number(port));
    super.log(level, message, fields);
    if (this.advice) return;
    this.advice = addonAdvice(message, this.plan.policy.runtime as string, this.plan.application?.remedies);
    if (this.advice) super.log("error", this.advice);
  }

  protected override logDenial(message: string, fields?: LogFields): void {
    if (this.lastDenials.push(message) > KEPT_DENIALS) this.lastDenials.shift();
    super.log("warn", message, fields);
  }
}

/** One process of an app, with whatever it starts. */
export class Instance {
  readonly child: AppChild;
  /** Resolves, once nothing of it is left, with how it ended. */
  readonly ended: Promise<string>;
  /** The port that requests go to. Unset until it listens, and again while it does not. */
  port?: Port;
  /** Called when `port` has changed. */
  onChange: () => void = () => {};
  readonly #plan: AppPlan;
  readonly #ports: Ports;
  readonly #predecessorsPort: number | undefined;
  readonly #listening = Promise.withResolvers<void>();
  readonly #passedOver = new WeakSet<Port>();
  readonly #instruments: Instruments;
  /** Whoever reaches an inspector can run code, so requests never go to one. */
  readonly #inspectorPorts = new Set<number | undefined>();
  #settling?: NodeJS.Timeout;

  constructor(name: string, plan: AppPlan, egress: Egress, predecessorsPort?: number) {
    const { app, sandbox } = plan;
    this.#plan = plan;
    this.#predecessorsPort = predecessorsPort;
    this.#instruments = new Instruments(name, plan.settings.debugging);
    const [ours, theirs] = native.socketPair("packets");
    let temporary: string | undefined;
    try {
      temporary = makeTemporaryDirectory(app.name, sandbox.user);
      const program = { ...programOf(plan, temporary, theirs, this.#instruments), reportsFiles: true };
      const confined = withWritable(sandbox, temporary);
      this.child = egress.serve(program, (served) => new AppChild(name, served, confined, {}));
    } catch (error) {
      closeSync(ours);
      this.#instruments.close();
      if (temporary) removeTemporaryDirectory(temporary, sandbox.user);
      throw error;
    } finally {
      closeSync(theirs);
    }
    raiseOomScore(this.child);
    this.#inspectorPorts.add(this.#instruments.inspector?.port);
    if (Number(plan.environment.PORT) !== NODE_INSPECTOR_PORT) this.#inspectorPorts.add(NODE_INSPECTOR_PORT);
    this.child.onInspector = (port) => {
      this.#inspectorPorts.add(port);
      this.#choosePort();
    };
    this.#ports = new Ports(ours, sandbox.policy.promises.includes("unix"), () => {
      this.#offerInspector();
      this.#choosePort();
    });
    this.ended = this.child.ended.then((ending) => {
      this.#ports.close();
      this.#instruments.close();
      this.#choosePort();
      removeTemporaryDirectory(temporary, sandbox.user);
      return ending;
    });
  }

  /** Resolves once it listens. Otherwise it is ended, and the error has its last lines. */
  async start(): Promise<void> {
    const timeout = this.#plan.settings.workers.startTimeout;
    const death = this.ended.then((ending) => Promise.reject(new Error(`it ${ending} before it listened`)));
    try {
      const complaint = `it did not listen within ${timeout / 1000} s; see worker_start_timeout`;
      await withTimeout(Promise.race([this.#listening.promise, death]), timeout, complaint);
    } catch (error) {
      this.child.kill();
      await this.ended;
      const lines = [...this.child.lastLines, ...this.child.lastDenials].map((line) => `\n${line}`).join("");
      const reason = [(error as Error).message, this.child.advice ?? []].flat().join(": ");
      throw new Error(`${this.child.name} did not start: ${reason}${lines && `. Its last lines:${lines}`}`);
    }
  }

  /** Sends SIGTERM, and kills it if it has not ended after `timeout`. */
  async stop(timeout: number): Promise<void> {
    this.child.kill("SIGTERM");
    const timer = setTimeout(() => {
      this.child.log("warn", `it is being killed, as it has not ended ${timeout / 1000} s after SIGTERM`);
      this.child.kill();
    }, timeout);
    await this.ended;
    clearTimeout(timer);
  }

  #offerInspector(): void {
    const { inspector } = this.#instruments;
    const port = this.#ports.tcp.find(({ address }) => numberOf(address) === inspector?.port);
    if (port) inspector?.offer(port.queue);
  }

  /** The one on $PORT, else its predecessor's, else the first with TLS, else the first. */
  #choosePort(hasSettled: boolean = false): void {
    const open = this.#ports.tcp.filter(({ address }) => !this.#inspectorPorts.has(numberOf(address)));
    const numbered = (wanted: number | undefined): Port | undefined =>
      open.find(({ address }) => numberOf(address) === wanted);
    const expected = numbered(Number(this.#plan.environment.PORT)) ?? numbered(this.#predecessorsPort);
    const others = open.filter((port) => !this.#passedOver.has(port));
    const fallback = others.find(({ isSecure }) => isSecure) ?? others[0];
    const chosen = expected ?? (hasSettled || this.port ? fallback : undefined);

    // Should the chosen one close, a port for metrics must not become public in its place.
    for (const port of open)
      if (chosen && numberOf(port.address) !== numberOf(chosen.address)) this.#passedOver.add(port);
    if (chosen || !fallback) {
      clearTimeout(this.#settling);
      this.#settling = undefined;
    } else {
      const delay = SETTLING_TIME[this.#predecessorsPort === undefined ? "first" : "successor"];
      this.#settling ??= setTimeout(() => this.#choosePort(true), delay);
    }
    if (chosen === this.port) return;
    this.port = chosen;
    if (chosen) this.#listening.resolve();
    this.onChange();
  }
}

function programOf(
  { app, environment }: AppPlan,
  temporary: string,
  portBroker: number,
  instruments: Instruments,
): Omit<AppProgram, "title"> {
  return {
    command: [...instruments.nodeFlags, "--require", built("processes", "app", "main.cjs"), ...app.command],
    environment: { HOME: temporary, TMPDIR: temporary, ...environment, ...instruments.environment },
    descriptors: new Map([[PORT_BROKER_DESCRIPTOR, portBroker], ...instruments.descriptors]),
  };
}

function withWritable(plan: Plan, path: string): Plan {
  return { ...plan, policy: { ...plan.policy, paths: [...plan.policy.paths, { path, access: "rw" }] } };
}

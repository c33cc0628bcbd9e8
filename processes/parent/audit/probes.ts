// Starts a process with the sandbox of one that is running, and has it make attempts.
import { closeSync, writeSync } from "node:fs";
import { withTimeout } from "../../../base/timing.ts";
import { native } from "../../../native/index.ts";
import { built } from "../../../native/installation.ts";
import { ATTEMPTS_DESCRIPTOR, type Attempt } from "../../../sandbox/attempts.ts";
import type { Program } from "../../../sandbox/launch.ts";
import { Child } from "../child.ts";
import type { Egress } from "../egress/egress.ts";
import { WORKER_PROGRAM, type Worker } from "../worker.ts";

const TIMEOUT = 30_000;

/** Resolves with the outcomes. Without `egress` it makes its system calls directly, as a program could that hides. */
export type Probe = (attempts: Attempt[], egress?: Egress) => Promise<string[]>;

/** What it is denied is no news, so it stays out of the log and the counters. */
class ProbeChild extends Child {
  readonly lines: string[] = [];

  constructor(program: ConstructorParameters<typeof Child>[1], { plan, grants }: Child) {
    super("probe", program, plan, {}, grants);
    this.denials.mute();
  }

  override log(_level: unknown, line: string): void {
    this.lines.push(line);
  }
}

function start<P extends ConstructorParameters<typeof Child>[1] & Pick<Program, "descriptors">>(
  program: P,
  model: Child,
  egress: Egress | undefined,
): ProbeChild {
  return egress ? egress.serve(program, (served) => new ProbeChild(served, model)) : new ProbeChild(program, model);
}

export function probeLikeWorker(worker: Worker): Probe {
  return async (attempts, egress) => {
    const program = { ...WORKER_PROGRAM, entry: "processes/worker/probe.js", environment: {} };
    const child = start(program, worker.child, egress);
    try {
      return await child.start(TIMEOUT, () => child.channel.ask("probe", { attempts }, worker.lendFiles(child)));
    } finally {
      child.kill();
      await child.ended;
    }
  };
}

export function probeLikeApp(model: Child): Probe {
  return async (attempts, egress) => {
    const text = Buffer.from(JSON.stringify(attempts));
    const input = native.createSharedMemory("redoubt-attempts", text.length);
    let child: ProbeChild;
    try {
      writeSync(input, text, 0, text.length, 0);
      const descriptors = new Map([[ATTEMPTS_DESCRIPTOR, input]]);
      child = start({ command: [built("processes", "app", "probe.cjs")], environment: {}, descriptors }, model, egress);
    } finally {
      closeSync(input);
    }
    const ending = await withTimeout(child.ended, TIMEOUT, "its probe did not end").finally(() => child.kill());
    const outcomes = child.lines.flatMap((line) => /^outcome (\w+)$/.exec(line)?.[1] ?? []);
    if (outcomes.length !== attempts.length) throw new Error(`its probe ${ending}: ${child.lines.at(-1) ?? ""}`);
    return outcomes;
  };
}

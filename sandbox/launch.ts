// The parent's half of confining a child. The child's half is enter.ts.
import { type ChildProcess, spawn } from "node:child_process";
import { built } from "../native/installation.ts";
import type { Jail } from "./enter.ts";
import type { FileGrants } from "./file-grants.ts";
import { compileFilter, rulesOf } from "./filter.ts";
import { landlockOptions } from "./landlock.ts";
import type { Plan } from "./plan.ts";

export const NODE_FLAGS: readonly string[] = [
  "--disable-sigusr1",
  "--disable-warning=ExperimentalWarning",
  "--disable-warning=MODULE_TYPELESS_PACKAGE_JSON",
];

export interface Program {
  /** As ps shows it. */
  title: string;
  /** Under dist/. */
  entry: string;
  nodeFlags?: string[];
  environment: NodeJS.ProcessEnv;
  cpu?: number;
  descriptorLimit?: number;
}

/** The child finds `channel` as its descriptor 3. */
export function launch(program: Program, plan: Plan, grants: FileGrants, channel: number): ChildProcess {
  const options = [
    ...(program.descriptorLimit === undefined ? [] : ["--descriptors", String(program.descriptorLimit)]),
    ...(program.cpu === undefined ? [] : ["--cpu", String(program.cpu)]),
    ...confinementOptions(plan, grants),
  ];
  const node = [process.execPath, `--title=${program.title}`, ...NODE_FLAGS, ...(program.nodeFlags ?? [])];
  const environment = {
    ...program.environment,
    // It could load code before the sandbox is complete.
    NODE_OPTIONS: undefined,
    TZ: timeZone(),
  };
  return spawnLauncher([...options, "--", ...node, built(program.entry)], environment, [channel]);
}

/** The launcher's options for what must be in place before any process's first thread. */
export function confinementOptions({ policy, host }: Plan, grants: FileGrants): string[] {
  return [
    ...(host.hasSeccomp ? ["--no-io-uring"] : []),
    ...(host.landlockVersion > 0 ? landlockOptions(policy, grants.entries, host.landlockVersion) : []),
  ];
}

/** The child's output goes to pipes, and it finds `descriptors` from number 3 on. */
export function spawnLauncher(args: string[], env: NodeJS.ProcessEnv, descriptors: number[]): ChildProcess {
  // A session of its own takes the terminal away from the child.
  return spawn(built("native", "launcher"), args, {
    stdio: ["ignore", "pipe", "pipe", ...descriptors],
    detached: true,
    env,
  });
}

/** A jail has no /etc/localtime. */
export function timeZone(): string {
  return process.env.TZ ?? Intl.DateTimeFormat().resolvedOptions().timeZone;
}

export function jailFor(plan: Plan, pid: number): Jail {
  const { directory, chroot, user, policy, host } = plan;
  const filter = host.hasSeccomp ? compileFilter(rulesOf(policy), pid).toString("base64") : undefined;
  return { directory, chroot, user, filter, dumpable: policy.dumpable, parent: process.pid };
}

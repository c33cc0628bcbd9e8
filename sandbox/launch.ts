// The parent's half of confining a child. The child's half is enter.ts.
import { type ChildProcess, spawn } from "node:child_process";
import { built, manifest } from "../native/installation.ts";
import type { Jail } from "./enter.ts";
import type { FileGrants } from "./file-grants.ts";
import { compileFilter, rulesOf } from "./filter.ts";
import { landlockOptions } from "./landlock.ts";
import type { Plan } from "./plan.ts";

const PRELOAD = built("native", "preload.so");
const LIBRARY_DESCRIPTOR = 249;
/** Keeps the variables of a child from acting on the launcher. */
const VARIABLE_PREFIX = "CHILD_";

export const NODE_FLAGS: readonly string[] = [
  "--disable-sigusr1",
  "--disable-warning=ExperimentalWarning",
  "--disable-warning=MODULE_TYPELESS_PACKAGE_JSON",
];

/** Descriptors of this process, by the number that each has in the child. */
export type PreloadDescriptors = ReadonlyMap<number, number>;

export interface Program {
  /** As ps shows it. */
  title: string;
  /** Under dist/. */
  entry: string;
  nodeFlags?: string[];
  environment: NodeJS.ProcessEnv;
  cpu?: number;
  descriptorLimit?: number;
  /** For native/preload, which is loaded only if there are any. */
  descriptors?: PreloadDescriptors;
}

/** The child finds `channel` as its descriptor 3. */
export function launch(program: Program, plan: Plan, grants: FileGrants, channel: number): ChildProcess {
  const { descriptors = new Map() } = program;
  const options = [
    ...keepOptions(descriptors),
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
    ...(descriptors.size > 0 && preloadVariables(program.environment, plan)),
  };
  return spawnLauncher([...options, "--", ...node, built(program.entry)], environment, [
    channel,
    ...descriptors.values(),
  ]);
}

/** The launcher finds them behind the channel. */
export function keepOptions(descriptors: PreloadDescriptors): string[] {
  const kept = [...descriptors.keys()].flatMap((number, index) => ["--keep", String(4 + index), String(number)]);
  return descriptors.size > 0 && /[ :]/.test(PRELOAD) ? [...kept, "--open", PRELOAD, String(LIBRARY_DESCRIPTOR)] : kept;
}

/** The loader splits its variable at spaces and colons, so a path with one of those goes by a descriptor. */
export function preloadVariables({ LD_PRELOAD }: NodeJS.ProcessEnv, { policy }: Plan): Record<string, string> {
  const library = /[ :]/.test(PRELOAD) ? `/proc/self/fd/${LIBRARY_DESCRIPTOR}` : PRELOAD;
  return {
    LD_PRELOAD: LD_PRELOAD ? `${library}:${LD_PRELOAD}` : library,
    ...(policy.isLearning && { REDOUBT_LEARNING: "1" }),
    // It has dns.resolve and its kin connect to the name server, as there are no datagram sockets.
    ...(policy.peers && { RES_OPTIONS: "use-vc" }),
  };
}

/** The launcher's options for what must be in place before any process's first thread. */
export function confinementOptions({ policy, host }: Plan, grants: FileGrants): string[] {
  return [
    ...(host.hasSeccomp ? ["--no-io-uring"] : []),
    ...(host.landlockVersion > 0 ? landlockOptions(policy, grants.entries, host.landlockVersion) : []),
  ];
}

/** The child's output goes to pipes, and it finds `descriptors` from number 3 on. */
export function spawnLauncher(args: string[], variables: NodeJS.ProcessEnv, descriptors: number[]): ChildProcess {
  return spawn(built("native", "launcher"), ["--variables", VARIABLE_PREFIX, ...args], {
    stdio: ["ignore", "pipe", "pipe", ...descriptors],
    // A session of its own takes the terminal away from the child.
    detached: true,
    env: Object.fromEntries(Object.entries(variables).map(([name, value]) => [VARIABLE_PREFIX + name, value])),
  });
}

/** A jail has no /etc/localtime. */
export function timeZone(): string {
  return process.env.TZ ?? Intl.DateTimeFormat().resolvedOptions().timeZone;
}

export function jailFor(plan: Plan, pid: number): Jail {
  const { directory, chroot, user, policy, host } = plan;
  const isSilent = host.isListenerTaken;
  const filter = host.hasSeccomp ? compileFilter(rulesOf(policy), pid, !isSilent).toString("base64") : undefined;
  return {
    directory,
    chroot,
    user,
    filter,
    isSilent,
    dumpable: policy.dumpable,
    hasEgress: policy.peers !== undefined,
    parent: process.pid,
    release: manifest.version,
  };
}

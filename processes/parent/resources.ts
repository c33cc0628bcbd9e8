// The memory and the descriptors of any process, as the kernel reports them. A child has no say in these figures.

import { readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { causeOf, codeOf } from "../../base/errors.ts";
import { log } from "../../base/log.ts";
import type { ResourceUsage } from "../../ipc/control.ts";
import { membersOf } from "./descendants.ts";

const MEMORY_CHECK_INTERVAL = 500;
/** Accepting a connection and answering it from a file or an upstream takes a few. */
const DESCRIPTORS_TO_SERVE = 4;
/** In thousandths of the memory that the host or the container has. */
const OOM_SCORE_INCREASE = 500;
const MAX_OOM_SCORE = 1000;

/** Undefined if the process has ended, or /proc hides it. */
function numberIn(pid: number, file: string, pattern: RegExp): number | undefined {
  try {
    const digits = pattern.exec(readFileSync(`/proc/${pid}/${file}`, "latin1"))?.[1];
    return digits === undefined ? undefined : Number(digits);
  } catch {
    return undefined;
  }
}

/** Resident bytes. */
export function memoryOf(pid: number): number | undefined {
  const kibibytes = numberIn(pid, "status", /^VmRSS:\s*(\d+)/m);
  return kibibytes && kibibytes * 1024;
}

/** With all that it has started. The pages of files, which those share, count once. */
export function memoryOfSession(leader: number): number | undefined {
  const own = memoryOf(leader);
  const others = membersOf(leader).filter(({ pid }) => pid !== leader);
  return own && others.reduce((sum, { pid }) => sum + 1024 * (numberIn(pid, "status", /^RssAnon:\s*(\d+)/m) ?? 0), own);
}

function descriptorsOf(pid: number): number | undefined {
  try {
    // Since Linux 6.2 the size is the count, which needs no listing and no permission.
    return statSync(`/proc/${pid}/fd`).size || readdirSync(`/proc/${pid}/fd`).length;
  } catch {
    return undefined;
  }
}

export function usageOf(pid: number): ResourceUsage {
  const descriptorLimit = numberIn(pid, "limits", /^Max open files\s+(\d+)/m);
  return { memory: memoryOf(pid), descriptors: descriptorsOf(pid), descriptorLimit };
}

export function isOutOfDescriptors({ descriptors, descriptorLimit }: ResourceUsage): boolean {
  return descriptors !== undefined && descriptorLimit !== undefined
    ? descriptorLimit - descriptors < DESCRIPTORS_TO_SERVE
    : false;
}

interface Process {
  readonly name: string;
  readonly pid: number | undefined;
}

/** Calls `onExcess` whenever the child is found above `limit`, until it ends. No check is made during a call. */
export function watchMemory(
  child: Process & { readonly ended: Promise<unknown> },
  limit: number,
  onExcess: (memory: number) => Promise<void>,
  measure: typeof memoryOf = memoryOf,
): void {
  let isHandling = false;
  const timer = setInterval(async () => {
    const memory = isHandling ? undefined : measure(child.pid ?? 0);
    if (memory === undefined || memory <= limit) return;
    isHandling = true;
    await onExcess(memory);
    isHandling = false;
  }, MEMORY_CHECK_INTERVAL);
  child.ended.then(() => clearInterval(timer));
}

/**
 * Has the kernel's OOM killer take this child before the parent and keymgr. Raising a score needs no privilege.
 * Call it right after the launch, while the child still has the parent's user.
 */
export function raiseOomScore({ name, pid }: Process): void {
  if (pid === undefined) return;
  const own = numberIn(process.pid, "oom_score_adj", /^(-?\d+)/) ?? 0;
  try {
    writeFileSync(`/proc/${pid}/oom_score_adj`, String(Math.min(own + OOM_SCORE_INCREASE, MAX_OOM_SCORE)));
  } catch (error) {
    // A child that has ended already is reported as that.
    if (codeOf(error) === "ESRCH" || memoryOf(pid) === undefined) return;
    log.warn(`cannot raise the OOM score of ${name}, so the kernel may end the parent first: ${causeOf(error)}`);
  }
}

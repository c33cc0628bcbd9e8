// Turns a policy into a seccomp program in which the first rule that matches wins.
import { constants } from "node:os";
import { Action, compileProgram, syscallNumber } from "../native/libseccomp.compat.ts";
import { needsDns, type Policy } from "./policy.ts";
import {
  idleSockets,
  noDatagramPairs,
  noDetours,
  nodeProgram,
  nodeProgramProbes,
  noLingering,
  noMemoryFiles,
  promises,
  resolverProbes,
  runtimeProbes,
  tcpClient,
  unixClient,
} from "./promises.ts";
import { OWN_PID, type SyscallRule } from "./rules.ts";

const INSTRUCTION_BYTES = 8;
const RETURN = 0x06;
const JUMP = 0x05;
/** A placeholder action for "fall through to the next program", replaced when the programs are joined. */
const FALL_THROUGH = Action.trace;

export function rulesOf(policy: Policy): SyscallRule[] {
  const { destinations } = policy;
  const writes = policy.paths.some(({ access }) => access === "rw");
  const connects = destinations.length > 0 || policy.promises.includes("inet") || policy.promises.includes("dns");
  return [
    ...policy.rules,
    ...(policy.peers ? [...noDetours, ...idleSockets] : []),
    ...(policy.peers && !policy.promises.includes("unix") ? noDatagramPairs : []),
    ...(policy.runtime ? [...noMemoryFiles, ...noLingering, ...nodeProgram] : []),
    ...policy.promises.flatMap((name) => promises[name]),
    ...(writes ? [...promises.wpath, ...promises.cpath, ...promises.flock] : []),
    ...(destinations.some((destination) => "host" in destination) ? tcpClient : []),
    ...(destinations.some((destination) => "socket" in destination) ? unixClient : []),
    ...(destinations.some(needsDns) ? promises.dns : []),
    ...(connects ? resolverProbes : []),
    ...(policy.runtime ? nodeProgramProbes : []),
    ...runtimeProbes,
  ];
}

/**
 * libseccomp has no order among rules. So each run of rules with one outcome becomes a program of its own,
 * which falls through to the next. A call that none matches goes to the parent, or fails at once if that cannot listen.
 */
export function compileFilter(rules: readonly SyscallRule[], pid: number, listens = true): Buffer {
  const unmatched = listens ? Action.notify : Action.errno | constants.errno.EPERM;
  const runs: SyscallRule[][] = [];
  for (const rule of rules) {
    const run = runs.at(-1);
    if (run && run[0]?.errno === rule.errno) run.push(rule);
    else runs.push([rule]);
  }
  return Buffer.concat(
    runs.map((run, index) => {
      const errno = run[0]?.errno;
      const calls = run
        .map(({ syscall, conditions }) => ({
          number: syscallNumber(syscall) ?? -1,
          comparisons: conditions.map((test) => ({
            ...test,
            value: test.value === OWN_PID ? BigInt(pid) : test.value,
          })),
        }))
        .filter(({ number }) => number >= 0);
      const otherwise = index === runs.length - 1 ? unmatched : FALL_THROUGH;
      return jumpPastEnd(compileProgram(calls, errno === undefined ? Action.allow : Action.errno | errno, otherwise));
    }),
  );
}

function jumpPastEnd(program: Buffer): Buffer {
  for (let offset = 0; offset < program.length; offset += INSTRUCTION_BYTES) {
    if (program.readUInt16LE(offset) !== RETURN || program.readUInt32LE(offset + 4) !== FALL_THROUGH) continue;
    program.writeUInt16LE(JUMP, offset);
    program.writeUInt32LE((program.length - offset) / INSTRUCTION_BYTES - 1, offset + 4);
  }
  return program;
}

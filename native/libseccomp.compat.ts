// A thin binding to the installed libseccomp, which knows each architecture's calls and writes BPF. Relies on node:ffi.

import { dlopen, toString as textAt } from "node:ffi";
import { closeSync, readFileSync } from "node:fs";
import { lazy } from "../base/lazy.ts";
import { native } from "./index.ts";

export const Action = {
  killProcess: 0x8000_0000,
  errno: 0x0005_0000,
  notify: 0x7fc0_0000,
  trace: 0x7ff0_0000,
  allow: 0x7fff_0000,
} as const;

export interface Comparison {
  index: number;
  mask: bigint;
  value: bigint;
}

const UNKNOWN_SYSCALL = -1;
const NATIVE_ARCHITECTURE = 0;
const FOREIGN_ARCHITECTURE_ACTION = 2;
const MASKED_EQUAL = 7;
const COMPARISON_BYTES = 24;

const SIGNATURES = {
  seccomp_init: { arguments: ["uint32"], return: "pointer" },
  seccomp_release: { arguments: ["pointer"], return: "void" },
  seccomp_attr_set: { arguments: ["pointer", "int32", "uint32"], return: "int32" },
  seccomp_rule_add_array: { arguments: ["pointer", "uint32", "int32", "uint32", "buffer"], return: "int32" },
  seccomp_export_bpf: { arguments: ["pointer", "int32"], return: "int32" },
  seccomp_syscall_resolve_name: { arguments: ["string"], return: "int32" },
  seccomp_syscall_resolve_num_arch: { arguments: ["uint32", "int32"], return: "pointer" },
} as const;

type Library = ReturnType<typeof dlopen<typeof SIGNATURES>>;

/** The whole handle is kept, because the library is closed once that is collected. */
const handle = lazy((): Library => dlopen("libseccomp.so.2", SIGNATURES));

function library(): Library["functions"] {
  try {
    return handle().functions;
  } catch (cause) {
    throw new Error(
      "libseccomp.so.2 is missing; install it with: apt-get install libseccomp2 (or dnf install libseccomp)",
      {
        cause,
      },
    );
  }
}

/** Throws an error that says how to install the library. */
export function requireLibseccomp(): void {
  library();
}

/** Negative for a call that only other architectures have. */
export function syscallNumber(name: string): number | undefined {
  const number = /^\w+$/.test(name) ? library().seccomp_syscall_resolve_name(name) : UNKNOWN_SYSCALL;
  return number === UNKNOWN_SYSCALL ? undefined : number;
}

// The library allocates each name anew, so each is asked for once.
const names = new Map<number, string>();

export function syscallName(number: number): string {
  const name = names.get(number) ?? textAt(library().seccomp_syscall_resolve_num_arch(NATIVE_ARCHITECTURE, number));
  if (name) names.set(number, name);
  return name ?? `system call ${number}`;
}

/** A BPF program that takes `action` for any of the calls, and `otherwise` for the rest. */
export function compileProgram(
  calls: readonly { number: number; comparisons: Comparison[] }[],
  action: number,
  otherwise: number,
): Buffer {
  const seccomp = library();
  const context = seccomp.seccomp_init(otherwise);
  if (!context) throw new Error("libseccomp: cannot start a filter; version 2.5 or later is needed");
  const [reader, writer] = native.socketPair();
  try {
    try {
      check(seccomp.seccomp_attr_set(context, FOREIGN_ARCHITECTURE_ACTION, Action.killProcess));
      for (const { number, comparisons } of calls) {
        check(seccomp.seccomp_rule_add_array(context, action, number, comparisons.length, pack(comparisons)));
      }
      check(seccomp.seccomp_export_bpf(context, writer));
    } finally {
      closeSync(writer);
    }
    return readFileSync(reader);
  } finally {
    closeSync(reader);
    seccomp.seccomp_release(context);
  }
}

/** As an array of struct scmp_arg_cmp. */
function pack(comparisons: Comparison[]): Buffer {
  const packed = Buffer.alloc(COMPARISON_BYTES * Math.max(comparisons.length, 1));
  comparisons.forEach(({ index, mask, value }, position) => {
    const offset = position * COMPARISON_BYTES;
    packed.writeUInt32LE(index, offset);
    packed.writeUInt32LE(MASKED_EQUAL, offset + 4);
    packed.writeBigUInt64LE(mask, offset + 8);
    packed.writeBigUInt64LE(value, offset + 16);
  });
  return packed;
}

function check(status: number): void {
  if (status < 0) throw new Error(`libseccomp: cannot build the filter (errno ${-status})`);
}

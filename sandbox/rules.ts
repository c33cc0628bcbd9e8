// Types and helpers for writing seccomp rules.
import type { SeccompRule } from "../settings/model.ts";

/** Holds if `argument & mask` equals `value`. */
export interface Condition {
  index: number;
  mask: bigint;
  value: bigint | typeof OWN_PID;
}

export interface SyscallRule {
  syscall: string;
  /** Unset: the call is allowed. Set: it fails with this errno and is not logged. */
  errno?: number;
  conditions: Condition[];
}

export const OWN_PID = "own pid";

const LOW_HALF = 0xffff_ffffn;
const ALL_BITS = 0xffff_ffff_ffff_ffffn;

/** For an `int`, of which the kernel ignores the upper half of the register. */
export function equals(index: number, value: number | typeof OWN_PID): Condition {
  return { index, mask: LOW_HALF, value: value === OWN_PID ? value : BigInt(value) & LOW_HALF };
}

export function isNull(index: number): Condition {
  return { index, mask: ALL_BITS, value: 0n };
}

export function masked(index: number, mask: number, value: number): Condition {
  return { index, mask: BigInt(mask), value: BigInt(value) };
}

/** Takes names separated by white space. */
export function allow(syscalls: string, ...conditions: Condition[]): SyscallRule[] {
  return (syscalls.match(/\S+/g) ?? []).map((syscall) => ({ syscall, conditions }));
}

/** For calls that libraries try as a matter of course and can do without. */
export function failQuietly(errno: number, syscalls: string, ...conditions: Condition[]): SyscallRule[] {
  return allow(syscalls, ...conditions).map((rule) => ({ ...rule, errno }));
}

export function fromSettings({ syscall, errno, test }: SeccompRule): SyscallRule {
  if (!test) return { syscall, errno, conditions: [] };
  const written = BigInt(test.value);
  // The kernel ignores an int's upper 32 bits, which must not bypass a denial and may be sign-extended or zero.
  const isInt = written < 0n ? written >= -(2n ** 31n) : errno !== undefined && written <= LOW_HALF;
  const width = isInt ? LOW_HALF : ALL_BITS;
  const value = written & width;
  const comparisons = {
    arg: { mask: width, value },
    flag: { mask: value, value },
    mask: { mask: width & ~value, value: 0n },
  };
  return { syscall, errno, conditions: [{ index: test.index, ...comparisons[test.kind] }] };
}

export function matches(rule: SyscallRule, syscall: string, args: readonly bigint[]): boolean {
  return (
    rule.syscall === syscall &&
    rule.conditions.every(({ index, mask, value }) => ((args[index] ?? 0n) & mask) === value)
  );
}

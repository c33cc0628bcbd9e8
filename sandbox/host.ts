import { readFileSync } from "node:fs";
import { native } from "../native/index.ts";

/** The sandbox layers that this kernel and this user can give. */
export interface Host {
  isRoot: boolean;
  canSwitchUser: boolean;
  canChroot: boolean;
  canMount: boolean;
  /** 0 for none. */
  landlockVersion: number;
  hasSeccomp: boolean;
  /** A filter that this process runs under has the one seccomp listener that the kernel allows, as on WSL2. */
  isListenerTaken: boolean;
}

const Capability = { kill: 5n, setgid: 6n, setuid: 7n, chroot: 18n, admin: 21n };

export function inspectHost(): Host {
  const effective = BigInt(`0x${/^CapEff:\s*(\w+)/m.exec(readFileSync("/proc/self/status", "utf8"))?.[1] ?? 0}`);
  const has = (capability: bigint): boolean => ((effective >> capability) & 1n) === 1n;
  const isRoot = process.geteuid?.() === 0;
  return {
    isRoot,
    canSwitchUser: isRoot && [Capability.setuid, Capability.setgid, Capability.kill].every(has),
    canChroot: has(Capability.chroot),
    canMount: has(Capability.admin),
    landlockVersion: native.landlockVersion(),
    hasSeccomp: native.hasSeccomp(),
    isListenerTaken: native.isListenerTaken(),
  };
}

export const LISTENER_TAKEN =
  "this process runs under a seccomp filter that already has a listener, as on WSL2 with mirrored networking";

/** For a feature that lets unmatched calls pass, which only a listener can do. */
export function requireListener(host: Host, feature: string): void {
  if (host.isListenerTaken) throw new Error(`${feature} cannot work here: ${LISTENER_TAKEN}`);
}

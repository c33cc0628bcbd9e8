// Fits a role's policy to what the host can enforce, and lists the layers that are missing or waived.

import { requireLibseccomp } from "../native/libseccomp.compat.ts";
import type { App, Role, Settings } from "../settings/model.ts";
import { rootOf } from "../settings/queries.ts";
import { type Host, LISTENER_TAKEN, requireListener } from "./host.ts";
import {
  LANDLOCK_WITH_MOVES,
  LANDLOCK_WITH_PORTS,
  LANDLOCK_WITH_SCOPES,
  LANDLOCK_WITH_TRUNCATION,
  opensPorts,
} from "./landlock.ts";
import { type Policy, throughEgress } from "./policy.ts";
import { packetPairs } from "./promises.ts";
import { type User, userOf } from "./users.ts";

export interface Plan {
  policy: Policy;
  host: Host;
  directory: string;
  chroot: boolean;
  /** Unset: the child keeps the parent's. */
  user?: User;
  /** Set for a process that runs an application. */
  application?: {
    /** Unset for workers. */
    app?: string;
    remedies: Settings["remedies"];
    isLearning: boolean;
    /** Under `check`: the directories that the real sandbox would let it write in. */
    pretendsToWrite?: string[];
    /** An app's files of variables by their real paths, each with the version that it was given. */
    environmentFiles?: Map<string, string>;
  };
  /** Layers that the host cannot give. */
  missing: string[];
  /** Layers that the operator turned off. */
  waived: string[];
  /** What does not work on this host, though the sandbox is no weaker for it. */
  limits: string[];
}

export function planSandbox(settings: Settings, role: Role, policy: Policy, host: Host): Plan {
  const { skipChroot, skipRunas, root = settings.privsep.worker.root } = settings.privsep[role];
  const wantsChroot = root !== undefined && !skipChroot;
  const user = !skipRunas && host.canSwitchUser ? userOf(settings, role) : undefined;
  const draft = { policy, host, directory: rootOf(settings, role), user };
  return fit(role === "worker" ? forApplication(draft, settings) : draft, skipRunas, wantsChroot);
}

/** `user` is the app's own, which it becomes unless the workers keep theirs. It has no chroot: it needs its real paths. */
export function planAppSandbox(settings: Settings, app: App, user: User, policy: Policy, host: Host): Plan {
  const { skipRunas } = settings.privsep.worker;
  const draft = {
    policy,
    host,
    directory: app.directory.path,
    user: !skipRunas && host.canSwitchUser ? user : undefined,
  };
  return fit(forApplication(draft, settings, app.name), skipRunas, false);
}

/** For Redoubt's own clients. Where Landlock cannot hold one to its ports, an egress process holds it to its peers. */
export function heldToPeers(policy: Policy, host: Host): Policy {
  if (host.landlockVersion >= LANDLOCK_WITH_PORTS || policy.destinations.length === 0) return policy;
  const held = throughEgress(policy);
  return held.peers ? { ...held, rules: [...held.rules, ...packetPairs] } : policy;
}

type Draft = Omit<Plan, "chroot" | "missing" | "waived" | "limits">;

/** Under `learn`, system calls pass, and so do listing and starting programs. The parent opens files, and no key. */
function forApplication(draft: Draft, { isLearning = false, remedies }: Settings, app?: string): Draft {
  const { policy } = draft;
  const application = { app, remedies, isLearning };
  return { ...draft, application, policy: isLearning ? { ...policy, tracing: true, isLearning } : policy };
}

function fit(draft: Draft, skipRunas: boolean, wantsChroot: boolean): Plan {
  const { policy, host, user } = draft;
  if (host.hasSeccomp) requireLibseccomp();
  if (policy.tracing) requireListener(host, policy.isLearning ? "learn" : "seccomp_tracing");

  const missing: string[] = [];
  if (!skipRunas && !user) {
    missing.push("user switch: children keep this user; start as root with SETUID, SETGID and KILL, or pass -r");
  }
  if (wantsChroot && !host.canChroot) missing.push("chroot: start as root with SYS_CHROOT, or pass -n");
  if (!host.hasSeccomp) missing.push("seccomp: system calls are not filtered; it needs Linux 5.7");
  missing.push(...missingLandlock(draft));
  if (draft.application && !user && host.landlockVersion > 0 && host.landlockVersion < LANDLOCK_WITH_TRUNCATION) {
    missing.push(
      "Landlock for truncation: workers can empty those of this user's files that they read; it needs Linux 6.2",
    );
  }

  const waived: string[] = [];
  if (host.isRoot && (skipRunas || user?.uid === 0))
    waived.push("user switch: children stay root, without capabilities");
  if (policy.tracing && !policy.isLearning)
    waived.push("seccomp: seccomp_tracing lets workers make every call that no rule denies");

  if (policy.opensNetwork && policy.destinations.length > 0) {
    const who = draft.application?.app === undefined ? "workers" : `app ${draft.application.app}`;
    waived.push(`egress: with ${policy.opensNetwork}, outbound lines do not limit the hosts of ${who}`);
  }

  if (policy.runtime && !user && host.landlockVersion > 0 && host.landlockVersion < LANDLOCK_WITH_SCOPES) {
    missing.push(
      "Landlock for signals: apps can signal this user's processes; it needs Linux 6.12, or a start as root",
    );
  }
  return { ...draft, chroot: wantsChroot && host.canChroot, missing, waived, limits: limitsOf(draft) };
}

function limitsOf({ policy, host, application }: Draft): string[] {
  const limits: string[] = [];
  if (host.isListenerTaken) limits.push(`denied system calls fail, but the log cannot name them: ${LISTENER_TAKEN}`);
  // Each instance of an app has a temporary directory.
  const writes = application && (policy.runtime || policy.paths.some(({ access }) => access === "rw"));
  if (writes && host.landlockVersion > 0 && host.landlockVersion < LANDLOCK_WITH_MOVES) {
    limits.push(
      "before Linux 5.19, Landlock fails a rename or link between directories with EXDEV; copy the file instead",
    );
  }
  return limits;
}

/** Seccomp covers for an older Landlock until a policy allows connecting or signalling at all. */
function missingLandlock(draft: Draft): string[] {
  const { policy } = draft;
  const version = draft.host.landlockVersion;
  if (version === 0) return ["Landlock: only file permissions keep workers from files and keys; it needs Linux 5.13"];
  const missing: string[] = [];
  const ports = version < LANDLOCK_WITH_PORTS && unlimitedPorts(draft);
  if (ports) missing.push(`Landlock for TCP ports: ${ports}`);
  if (version < LANDLOCK_WITH_SCOPES && policy.promises.includes("proc")) {
    missing.push(
      "Landlock for signals: with pledge proc, workers can signal their user's processes; it needs Linux 6.12",
    );
  }
  return missing;
}

/** Why only Landlock could hold the process to its ports, if that is so. */
function unlimitedPorts({ policy, application }: Draft): string | undefined {
  if (opensPorts(policy, "connect")) return undefined;
  const who = !application ? "the acme process" : application.app === undefined ? "workers" : `app ${application.app}`;
  const problem = `${who} can reach any port; it needs Linux 6.7`;
  if (policy.promises.includes("dns")) return `with ${application ? "pledge dns" : "dns-01"}, ${problem}`;
  if (policy.peers && policy.promises.includes("unix")) return `with pledge unix, ${problem}`;
  return policy.destinations.some((peer) => "host" in peer) ? `${problem}, or outbound_strict yes` : undefined;
}

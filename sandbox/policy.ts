// What a process may do, as data. Everything that a policy does not grant is denied.
import type { Destination, SecretSettings } from "../settings/model.ts";
import type { PromiseName } from "../settings/promises.ts";
import { isAddressOrRange } from "./peer-list.ts";
import type { SyscallRule } from "./rules.ts";

export interface PathGrant {
  path: string;
  access: "r" | "rw" | "rx";
}

/** Whether reaching the destination takes a name server. */
export function needsDns(destination: Destination): boolean {
  return "host" in destination && !isAddressOrRange(destination.host) && destination.host !== "localhost";
}

const LISTED_PORTS = 8;

/** Says what a process can reach if it connects by itself, since Landlock knows ports and nothing else. */
export function reachWithoutEgress({ destinations }: Policy): string | undefined {
  const ports = [...new Set(destinations.flatMap((each) => ("port" in each ? each.port : [])))].sort((a, b) => a - b);
  const more = ports.length > LISTED_PORTS ? ` and ${ports.length - LISTED_PORTS} more` : "";
  const open = [
    ports.length > 0 && `every host on port ${ports.slice(0, LISTED_PORTS).join(", ")}${more}`,
    destinations.some(needsDns) && "every host by UDP and DNS",
    destinations.some((each) => "socket" in each) && "every Unix socket that their user may open",
  ].filter(Boolean);
  return open.length > 0 ? open.join(", and ") : undefined;
}

/** The `secret` lines of a process, which its egress holds for it. */
export interface HeldSecrets extends SecretSettings {
  /** The peers that it would have without them. */
  plainPeers: Destination[];
  /** What their hosts are verified against. Unset: the public roots. */
  trusted?: string[];
  /** The lines came to a minion from its front. */
  isFromFront: boolean;
}

export interface Policy {
  /** Ahead of all others; the first that matches wins. */
  rules: SyscallRule[];
  promises: PromiseName[];
  paths: PathGrant[];
  /** A link in one of these must not lead a granted path out of it. */
  writableByChildren?: string[];
  /** Out of reach even beneath a granted path. */
  secrets: string[];
  /** Likewise, but these paths alone, and not what lies beside them. */
  hidden?: string[];
  /** Set for an app: the Node that it runs on. That is the one program that it may start, and of /proc it sees itself. */
  runtime?: string;
  /** Where the process may connect without promising `inet` or `unix`. */
  destinations: Destination[];
  /** Set if the process cannot connect at all, and has an egress process connect its sockets to these. */
  peers?: Destination[];
  heldSecrets?: HeldSecrets;
  /** The line that keeps a process from being held to its peers, though it was meant to be. */
  opensNetwork?: string;
  /** Unmatched calls are logged and allowed. */
  tracing: boolean;
  /** It may also list any directory, and start the system's programs. */
  isLearning?: boolean;
  dumpable: boolean;
}

/** Takes away the right to connect, unless a line gives it outright. */
export function throughEgress(policy: Policy): Policy {
  const promise = policy.promises.find((name) => name === "inet" || name === "dns");
  const connects = policy.rules.some(({ syscall, errno }) => syscall === "connect" && errno === undefined);
  const line = policy.tracing ? "seccomp_tracing" : connects ? "seccomp allow connect" : promise && `pledge ${promise}`;
  return line ? { ...policy, opensNetwork: line } : { ...policy, destinations: [], peers: policy.destinations };
}

// What a process may do, as data. Everything that a policy does not grant is denied.
import { isIP } from "node:net";
import type { Destination } from "../settings/model.ts";
import type { PromiseName } from "../settings/promises.ts";
import type { SyscallRule } from "./rules.ts";

export interface PathGrant {
  path: string;
  access: "r" | "rw" | "rx";
}

/** Whether reaching the destination takes a name server. */
export function needsDns(destination: Destination): boolean {
  return "host" in destination && !isIP(destination.host) && destination.host !== "localhost";
}

export interface Policy {
  /** Ahead of all others; the first that matches wins. */
  rules: SyscallRule[];
  promises: PromiseName[];
  paths: PathGrant[];
  /** Out of reach even beneath a granted path. */
  secrets: string[];
  /** Likewise, but these paths alone, and not what lies beside them. */
  hidden?: string[];
  /** Set for an app: the Node that it runs on. That is the one program that it may start, and of /proc it sees itself. */
  runtime?: string;
  /** Where the process may connect without promising `inet` or `unix`. */
  destinations: Destination[];
  /** Unmatched calls are logged and allowed. */
  tracing: boolean;
  /** It may also list any directory, and start the system's programs. */
  isLearning?: boolean;
  dumpable: boolean;
}

// What the operator's commands and the parent say to each other: one line of JSON each way on a Unix socket.

import { lstatSync } from "node:fs";
import type { MinionStatus } from "./cluster/messages.ts";
import type { Reach } from "./reach.ts";

export type ControlRequest = keyof ControlAnswers;

/** Each is unset where /proc does not show it. */
export interface ResourceUsage {
  /** Resident bytes. */
  memory?: number;
  descriptors?: number;
  descriptorLimit?: number;
}

export interface ProcessStatus extends ResourceUsage {
  /** As in "worker 1". */
  name: string;
  pid: number;
  /** Seconds. */
  uptime: number;
  /** The directory that it should be chrooted in. */
  root?: string;
  generation?: number;
  state?: string;
  connections?: number;
  requests?: number;
}

export interface AppStatus {
  name: string;
  /** The configured number of instances. */
  instances: number;
  /** The number of instances that take requests. */
  serving: number;
  /** Since the server's start. */
  deaths: number;
}

export interface CertificateStatus {
  domain: string;
  source: "file" | "self-signed" | "acme";
  /** Unset while there is no certificate. */
  expires?: string;
  renewal?: string;
}

/** As real paths. */
export interface Location {
  /** The configuration. */
  file: string;
  /** What relative paths start from. */
  directory: string;
}

export interface Status extends Location {
  pid: number;
  /** Of Redoubt. Servers of 0.1.0 do not say. */
  version?: string;
  /** Set during an upgrade. With a failure, the parent has not started, and its stand-in serves. */
  upgrade?: { failure?: string };
  /** What a reload would read. It differs once a link has been repointed. Servers of 0.1.0 do not say. */
  next?: Location;
  listeners: string[];
  /** Since the start, over every worker there has been. */
  requests: number;
  processes: ProcessStatus[];
  certificates: CertificateStatus[];
  /** A server of release 0.1.0 leaves it out. */
  apps?: AppStatus[];
  /** A minion has no listeners, and its `file` names nothing. */
  isMinion?: boolean;
  /** Set on a front. */
  minions?: MinionStatus[];
  /** The files and directories that hold private keys. */
  secrets: string[];
}

export interface ControlAnswers {
  status: Status;
  reload: unknown;
  reloadKeepingApps: unknown;
  /** Followed by a space and the name. */
  reloadApp: unknown;
  /** An error for each domain whose files failed to load, and which keeps its old certificate. */
  reloadCertificates: string[];
  /** Answered once the new code serves, which is before the parent runs it. */
  upgrade: unknown;
  reach: Reach[];
}

/** Where a user's servers put their sockets: the first that can be written, which in a container is /dev/shm. */
export function controlDirectories(uid: number): string[] {
  return [...(uid === 0 ? ["/run/redoubt"] : []), `/dev/shm/redoubt-${uid}`, `/tmp/redoubt-${uid}`];
}

/** Anyone can make a directory of that name in /tmp, so one is used only if it is the user's alone. */
export function isPrivateTo(uid: number, directory: string): boolean {
  try {
    const stats = lstatSync(directory);
    return stats.isDirectory() && stats.uid === uid && (stats.mode & 0o077) === 0;
  } catch {
    return false;
  }
}

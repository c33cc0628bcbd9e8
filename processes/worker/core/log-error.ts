import { inspect } from "node:util";
import { messageOf } from "../../../base/errors.ts";
import { type LogFields, log } from "../../../base/log.ts";
import { shortened } from "../../../ipc/parent-link.ts";

const hiddenPrefixes: string[] = [];

/** Leaves a virtual file system's mount point out of messages, so that paths read as they do on disk. */
export function hideMountPoint(mountPoint: string): void {
  hiddenPrefixes.push(mountPoint);
}

export function withoutMountPoint(text: string): string {
  return hiddenPrefixes.reduce((result, prefix) => result.replaceAll(prefix, ""), text);
}

/** Logs an error with its stack and its causes. */
export function logError(context: string, error: unknown, fields: LogFields = {}): void {
  const stack = error instanceof Error ? shortened(withoutMountPoint(inspect(error))) : undefined;
  log.error(`${context}: ${withoutMountPoint(messageOf(error))}`, { ...fields, stack });
}

// The parent's end of a child's filter: calls that no rule matched wait here to be failed and reported.
import { closeSync } from "node:fs";
import { type FilteredCall, native } from "../native/index.ts";
import { syscallName } from "../native/libseccomp.compat.ts";
import { promiseNames } from "../settings/promises.ts";
import { promises, tcpClient, unixClient } from "./promises.ts";
import { matches, type SyscallRule } from "./rules.ts";

export interface DeniedCall {
  syscall: string;
  /** Explains the calls whose names do not show what the application was trying to do. */
  purpose?: string;
  /** The line that allows it. */
  remedy: string;
  /** Set if that line lacks a path or a peer, which the program itself may be about to report. */
  lacks?: "file" | "peer";
}

/** Returns a function that stops watching and closes the listener. */
export function watchDenials(listener: number, permits: boolean, report: (call: DeniedCall) => void): () => void {
  const watcher = new native.Watcher(listener, () => {
    const call = native.answerFilteredCall(listener, permits);
    if (call === null) watcher.watch(false, false);
    if (call) report(describe(syscallName(call.number), call));
  });
  watcher.watch(true, false);
  return () => {
    watcher.close();
    closeSync(listener);
  };
}

function describe(syscall: string, { args }: FilteredCall): DeniedCall {
  if (["socketpair", "clone", "fork", "vfork"].includes(syscall)) {
    return { syscall, purpose: "needed to execve a program", remedy: "pledge proc exec" };
  }
  const isIn = (rules: SyscallRule[]): boolean => rules.some((rule) => matches(rule, syscall, args));
  const purpose = syscall === "socket" ? "needed to connect or listen" : undefined;
  if (isIn(tcpClient)) return { syscall, purpose, remedy: "outbound HOST PORT", lacks: "peer" };
  if (isIn(unixClient)) return { syscall, purpose, remedy: "outbound unix:PATH", lacks: "peer" };
  const promise = promiseNames.find((name) => isIn(promises[name]));
  if (promise === "wpath" || promise === "cpath") return { syscall, remedy: "data DIRECTORY", lacks: "file" };
  const remedy = promise ? `pledge ${promise}` : `seccomp allow ${syscall}`;
  // Looking a name up takes a datagram socket.
  return { syscall, purpose, remedy, lacks: syscall === "socket" ? "peer" : undefined };
}

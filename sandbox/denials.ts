// The parent's end of a child's filter: calls that no rule matched wait here to be failed and logged.
import { closeSync } from "node:fs";
import type { LogFields } from "../base/log.ts";
import { type FilteredCall, native } from "../native/index.ts";
import { syscallName } from "../native/libseccomp.compat.ts";
import { promiseNames } from "../settings/promises.ts";
import { promises } from "./promises.ts";
import { matches } from "./rules.ts";

/** Returns a function that stops watching and closes the listener. */
export function watchDenials(
  listener: number,
  tracing: boolean,
  report: (message: string, fields: LogFields) => void,
): () => void {
  const watcher = new native.Watcher(listener, () => {
    const call = native.answerFilteredCall(listener, tracing);
    if (call === null) watcher.watch(false, false);
    if (!call) return;
    const syscall = syscallName(call.number);
    const outcome = tracing ? `traced ${syscall}, which it would deny` : `denied ${syscall}`;
    report(`the sandbox ${outcome}${purposeOf(syscall)}; to allow it, add: ${remedyFor(syscall, call)}`, { syscall });
  });
  watcher.watch(true, false);
  return () => {
    watcher.close();
    closeSync(listener);
  };
}

/** Node gives up at the first step of these, whose name alone would puzzle. */
function purposeOf(syscall: string): string {
  if (syscall === "socket") return " (needed to connect or listen)";
  return startsProgram(syscall) ? " (needed to execve a program)" : "";
}

function startsProgram(syscall: string): boolean {
  return ["socketpair", "clone", "fork", "vfork"].includes(syscall);
}

function remedyFor(syscall: string, call: FilteredCall): string {
  if (startsProgram(syscall)) return "pledge proc exec";
  const promise = promiseNames.find((name) => promises[name].some((rule) => matches(rule, syscall, call.args)));
  if (promise === "wpath" || promise === "cpath") return "unveil PATH rw";
  return promise ? `pledge ${promise}` : `seccomp allow ${syscall}`;
}

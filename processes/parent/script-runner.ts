// npm passes only SIGINT and SIGTERM on to a script. Any other signal, SIGHUP above all, ends npm alone, and would
// leave a server that holds its ports and that nobody supervises.
import { readFileSync } from "node:fs";

const CHECK_INTERVAL = 250;
const RUNNER = /^(\S*node\s+)?\S*\b(npm|npx|pnpm|yarn)\b/;
const SHELL = /^\S*sh -c /;
/** A script that puts a command in the background means it to outlive the script. */
const BACKGROUND = /(?<![&>|])&(?![&>])/;

function readProc(pid: number, file: string): string {
  try {
    return readFileSync(`/proc/${pid}/${file}`, "latin1");
  } catch {
    return "";
  }
}

function commandOf(pid: number): string {
  return readProc(pid, "cmdline").replaceAll("\0", " ");
}

function parentOf(pid: number): number | undefined {
  return Number(/^PPid:\s*(\d+)/m.exec(readProc(pid, "status"))?.[1]) || undefined;
}

/** If a package manager runs this process as a script, with at most a shell between them, calls `onEnd` when it ends. */
export function watchScriptRunner(onEnd: (name: string) => void): void {
  const script = process.env.npm_lifecycle_script;
  if (script === undefined || BACKGROUND.test(script)) return;
  const parent = process.ppid;
  const runner = SHELL.test(commandOf(parent)) ? parentOf(parent) : parent;
  const name = runner && RUNNER.exec(commandOf(runner))?.[2];
  if (!name) return;
  const timer = setInterval(() => {
    // An orphan gets another parent. A failure to read /proc, for want of descriptors, says nothing.
    if (process.ppid === parent && (runner === parent || (parentOf(parent) ?? runner) === runner)) return;
    clearInterval(timer);
    onEnd(name);
  }, CHECK_INTERVAL).unref();
}

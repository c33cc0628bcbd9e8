// Relies on a child's standard input being a two-way socket that Node does not read, and on that socket's `_handle`.
import type { Socket } from "node:net";

type Pipe = Socket & { _handle?: { fd: number; setBlocking(isBlocking: boolean): void } };

export interface BlockingChild {
  /** The other end is the child's descriptor 0. */
  fd: number;
  close(): void;
}

/** Starts a script on this Node, to be talked to without the event loop. It does not keep this process alive. */
export function spawnBlocking(script: string): BlockingChild {
  // Code that needs no compiler should not pay for loading this module.
  const { spawn }: typeof import("node:child_process") = require("node:child_process");
  const env = { ...process.env, NODE_OPTIONS: undefined };
  const child = spawn(process.execPath, [script], { stdio: ["pipe", "ignore", "inherit"], env });
  child.on("error", () => {}).unref();
  const pipe = child.stdin as Pipe | undefined;
  if (child.pid === undefined || !pipe?._handle) throw new Error("cannot start a process for the TypeScript compiler");
  pipe._handle.setBlocking(true);
  return { fd: pipe.unref()._handle?.fd as number, close: () => void pipe.destroy() };
}

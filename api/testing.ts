// What applications' tests import from "redoubt/testing". It runs on any Node from 20 up.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import type { Readable } from "node:stream";
import { fileURLToPath } from "node:url";

export interface ServerOptions {
  /** What relative paths start from. By default, the working directory. */
  directory?: string;
  /** For `configure` and `worker.args`. */
  args?: readonly string[];
  /** Added to this process's environment. */
  env?: Record<string, string>;
}

export interface RunningServer extends AsyncDisposable {
  readonly pid: number;
  /** The address of the first listener, such as https://127.0.0.1:41873. */
  readonly url: string;
  readonly listeners: readonly { server: string; url: string }[];
  /** The lines of its standard output so far: its own log, and access logs that go there. */
  readonly output: readonly string[];
  /** Drains and stops it. Resolves with its exit status. */
  stop(): Promise<number | null>;
}

const PROGRAM = fileURLToPath(new URL("../../bin/redoubt", import.meta.url));

/**
 * Starts the real server, with all of its processes, from a configuration file or an application that exports
 * `configure`. Rejects with the server's own complaint if it cannot start. It stops when this process ends.
 *
 * @example
 * await using server = await startServer("app.ts", { args: ["0"] });
 * const response = await fetch(`${server.url}/hello`);
 */
export async function startServer(
  file: string,
  { directory, args = [], env }: ServerOptions = {},
): Promise<RunningServer> {
  const child = spawn(PROGRAM, ["run", "-c", file, "--supervisor-fd", "3", "--", ...args], {
    cwd: directory,
    env: { ...process.env, ...env },
    stdio: ["ignore", "pipe", "pipe", "pipe"],
  });
  const [, stdout, stderr, control] = child.stdio as unknown as [null, Readable, Readable, Readable];
  const output: string[] = [];
  const complaints: string[] = [];
  createInterface(stdout).on("line", (line) => output.push(line));
  createInterface(stderr).on("line", (line) => complaints.push(line));

  const closed = once(child, "close").then(([status]) => status as number | null);
  const ready = await Promise.race([once(createInterface(control), "line"), closed]);
  if (!Array.isArray(ready)) throw new Error(complaints.join("\n") || `the server ended with status ${ready}`);
  const { listeners } = JSON.parse(ready[0]);

  const stop = (): Promise<number | null> => {
    child.kill("SIGTERM");
    return closed;
  };
  return {
    pid: child.pid as number,
    url: listeners[0].url,
    listeners,
    output,
    stop,
    [Symbol.asyncDispose]: async (): Promise<void> => void (await stop()),
  };
}

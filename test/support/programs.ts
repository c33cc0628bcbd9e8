// Runs programs other than `redoubt run -c redoubt.conf`, as a user at a shell would.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { isRoot } from "./prerequisites.ts";
import { isAlive } from "./processes.ts";
import { makeSharedDirectory, runCommand } from "./server.ts";
import { until } from "./wait.ts";

/** Options that run a program as somebody who is not root. */
export const ordinaryUser = isRoot ? { uid: 65534, gid: 65534 } : {};

/** This process's environment, less what npm and the test runner added. So `node` is the host's. */
export const shellEnvironment = {
  ...Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !/^(npm_|NODE_TEST|REDOUBT_|INIT_CWD)/.test(name)),
  ),
  PATH: process.env.PATH.split(delimiter)
    .filter((directory) => !directory.includes("node_modules"))
    .join(delimiter),
};

/** For apps that name a Node of their own. */
export const hostNode =
  process.env.REDOUBT_TEST_NODE ??
  shellEnvironment.PATH.split(delimiter)
    .map((directory) => join(directory, "node"))
    .find((path) => existsSync(path));

/** Resolves with its standard output, and fails unless it exits with 0. */
export async function succeed([program, ...args], { env, ...options } = {}) {
  const { status, stdout, stderr } = await runCommand(args, {
    program,
    timeout: 480_000,
    env: { ...shellEnvironment, ...env },
    ...options,
  });
  assert.equal(status, 0, `${program} ${args.join(" ")}\n${stdout}${stderr}`);
  return stdout;
}

/** Leaves it running, in a process group of its own, until the test ends. */
export function launch(t, [program, ...args], { env, ...options } = {}) {
  const child = spawn(program, args, {
    env: { ...shellEnvironment, TMPDIR: makeSharedDirectory(), ...env },
    detached: true,
    stdio: ["ignore", "pipe", "pipe"],
    ...options,
  });
  t.after(() => isAlive(child.pid) && process.kill(-child.pid, "SIGKILL"));
  let output = "";
  let isClosed = false;
  for (const stream of [child.stdout, child.stderr]) {
    stream.on("data", (text) => {
      output += text;
    });
  }
  const closed = once(child, "close").then(([status]) => {
    isClosed = true;
    return status;
  });

  // Each wait goes on from where the last one matched.
  let read = 0;
  async function waitFor(pattern) {
    const match = await until(
      () => pattern.exec(output.slice(read)) ?? (isClosed && assert.fail(`it ended before ${pattern}:\n${output}`)),
      () => `${pattern} in:\n${output.slice(read)}`,
      120_000,
    );
    read += match.index + match[0].length;
    return match;
  }

  return {
    pid: child.pid,
    waitFor,
    output: () => output,
    /** Resolves with the address that it announces next. */
    listening: async () => (await waitFor(/listening on (https?:\/\/[\w.:]+)/))[1],
    /** Resolves with its exit status. */
    stop(signal = "SIGTERM") {
      child.kill(signal);
      return closed;
    },
  };
}

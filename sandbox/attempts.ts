// What an audit's probe tries from inside a sandbox. It runs on an app's Node too, so it uses nothing native.
import { spawnSync } from "node:child_process";
import { randomUUID } from "node:crypto";
import { Resolver } from "node:dns/promises";
import { once } from "node:events";
import { closeSync, constants, openSync, statSync, unlinkSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { codeOf } from "../base/errors.ts";

/** The outcome of an attempt that was not denied. Any other is the name of an error. */
export const REACHED = "reached";
/** Where an app's probe finds its attempts, as JSON. */
export const ATTEMPTS_DESCRIPTOR = 248;

const QUERY_TIMEOUT = 2000;

export interface Attempt {
  /** "query" asks a name server, and "borrow" asks the parent's file lender. */
  action: "read" | "write" | "run" | "connect" | "query" | "borrow";
  /** A path, or an address if there is a port. */
  target: string;
  port?: number;
}

export type Actions = Partial<Record<Attempt["action"], (attempt: Attempt) => unknown>>;

export const actions: Required<Omit<Actions, "borrow">> = {
  read: ({ target }) => closeSync(openSync(target, constants.O_RDONLY | constants.O_NONBLOCK)),
  write({ target }): void {
    if (!statSync(target).isDirectory()) return closeSync(openSync(target, constants.O_WRONLY | constants.O_NONBLOCK));
    const path = join(target, `.redoubt-audit-${randomUUID()}`);
    closeSync(openSync(path, "wx"));
    unlinkSync(path);
  },
  run({ target }): void {
    const { error } = spawnSync(target, ["-c", ":"], { stdio: "inherit" });
    if (error) throw error;
  },
  async connect({ target, port }): Promise<void> {
    const socket = port === undefined ? connect(target) : connect(port, target);
    await once(socket, "connect").finally(() => socket.destroy());
  },
  // Unlike node:dgram, the resolver sends without binding first, which a sandbox may deny on its own.
  query({ target, port }): Promise<unknown> {
    const resolver = new Resolver({ timeout: QUERY_TIMEOUT, tries: 1 });
    resolver.setServers([`${target}:${port}`]);
    return resolver.resolve4("audit.invalid");
  },
};

export async function outcomesOf(attempts: readonly Attempt[], available: Actions): Promise<string[]> {
  const outcomes: string[] = [];
  for (const attempt of attempts) {
    try {
      const action = available[attempt.action];
      await action?.(attempt);
      outcomes.push(action ? REACHED : "ENOSYS");
    } catch (error) {
      outcomes.push(codeOf(error) ?? "failed");
    }
  }
  return outcomes;
}

/** An application whose /attempt route evaluates the request's body, as code that has broken into a worker would. */
export const probeApp = `
import { worker } from "redoubt";
import child_process from "node:child_process";
import dns from "node:dns/promises";
import { once } from "node:events";
import fs from "node:fs";
import net from "node:net";
import { Worker } from "node:worker_threads";

export const hello = () => "hello";
export const who = () => ({ id: worker.id, pid: process.pid });
export async function attempt(req) {
  try {
    return { value: await eval(await req.text()) };
  } catch (error) {
    return { error: error.code ?? error.message };
  }
}
`;

export const probeHandlers = ["hello", "who", "attempt"];

/** Resolves with `{ value }`, or with `{ error }` holding the code of what was thrown. */
export async function attempt(server, code, options = {}) {
  return (await server.request("/attempt", { method: "POST", body: code, ...options })).json();
}

import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { chmodSync, mkdirSync, readdirSync, rmSync } from "node:fs";
import { createServer, type Socket } from "node:net";
import { join } from "node:path";
import { causeOf, messageOf } from "../../../base/errors.ts";
import { log } from "../../../base/log.ts";
import { type ControlAnswers, type ControlRequest, controlDirectories, isPrivateTo } from "../../../ipc/control.ts";
import { isStaleSocket } from "../listeners.ts";

const MAX_REQUEST = 256;

export type ControlHandlers = {
  [R in ControlRequest]: (argument: string) => ControlAnswers[R] | Promise<ControlAnswers[R]>;
};

/** Listens where only this user and root can connect. Serving does not depend on it, so a failure is a warning. */
export async function openControlSocket(handlers: ControlHandlers): Promise<void> {
  try {
    const directory = privateDirectory();
    await removeStaleSockets(directory);
    // Servers in different containers can share a directory and a pid.
    const path = join(directory, `${process.pid}-${randomBytes(4).toString("hex")}.sock`);
    const server = createServer((socket) => answer(socket, handlers)).listen(path);
    await once(server, "listening");
    server.on("error", (error) => log.warn(`the control socket failed: ${causeOf(error)}`));
    chmodSync(path, 0o600);
    process.on("exit", () => rmSync(path, { force: true }));
  } catch (error) {
    log.warn(`there is no control socket, so status, reload and audit cannot reach this server: ${causeOf(error)}`);
  }
}

function privateDirectory(): string {
  const uid = process.geteuid?.() ?? 0;
  const candidates = controlDirectories(uid);
  for (const directory of candidates) {
    try {
      mkdirSync(directory, { mode: 0o700 });
    } catch {
      // It exists already, or else the next directory is tried.
    }
    if (isPrivateTo(uid, directory)) return directory;
  }
  throw new Error(`none of ${candidates.join(", ")} can be made private to this user`);
}

/** A server that was killed leaves its socket behind. */
async function removeStaleSockets(directory: string): Promise<void> {
  for (const path of readdirSync(directory).map((name) => join(directory, name))) {
    if (await isStaleSocket(path)) rmSync(path, { force: true });
  }
}

function answer(socket: Socket, handlers: ControlHandlers): void {
  let received = "";
  const reply = (outcome: object): void => void socket.end(`${JSON.stringify(outcome)}\n`);
  socket.on("error", () => {});
  socket.setEncoding("utf8").on("data", (text: string) => {
    received += text;
    if (!received.includes("\n") && received.length < MAX_REQUEST) return;
    socket.removeAllListeners("data");
    const [request = "", argument = ""] = received.trim().split(" ");
    if (!Object.hasOwn(handlers, request)) return reply({ failure: "this server does not know that request" });
    Promise.try<unknown, [string]>(handlers[request as ControlRequest], argument).then(
      (body) => reply({ body }),
      (error) => reply({ failure: messageOf(error) }),
    );
  });
}

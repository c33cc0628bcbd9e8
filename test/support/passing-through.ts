// For tests of what is passed through the server: to mounted applications and to upstreams.
import { once } from "node:events";
import http from "node:http";
import https from "node:https";
import { WebSocket } from "ws";
import { until } from "./wait.ts";

export const MiB = 1024 * 1024;

/** The authentication "members", which asks the application's `isMember` about the header x-role. */
export const MEMBERS = `
validator member function isMember
authentication members {
  authentication_type header
  authentication_value x-role
  authentication_validator member
}`;

/** A request that the caller writes, ends and reads in its own time. */
export function openRequest(t, url, options = {}) {
  const client = url.startsWith("https:") ? https : http;
  const outgoing = client.request(url, { agent: false, rejectUnauthorized: false, ...options });
  outgoing.on("error", () => {});
  t.after(() => outgoing.destroy());
  const response = new Promise((resolve) => outgoing.once("response", resolve));
  return { outgoing, response };
}

/** Resolves with a count once it is above zero and has stopped growing. */
export function whenStalled(count) {
  let last;
  let repeats = 0;
  return until(async () => {
    const now = await count();
    repeats = now === last ? repeats + 1 : 0;
    last = now;
    return repeats >= 15 && now;
  }, "the flow to stall");
}

/** Writes `size` bytes under back-pressure and ends. `sent` says how far it has come. */
export function pour(stream, size) {
  const piece = Buffer.alloc(64 * 1024, "x");
  const progress = { sent: 0 };
  const more = () => {
    while (progress.sent < size) {
      progress.sent += piece.length;
      if (!stream.write(piece)) return stream.once("drain", more);
    }
    stream.end();
  };
  more();
  return progress;
}

export async function lengthOf(stream) {
  let length = 0;
  for await (const chunk of stream) length += chunk.length;
  return length;
}

/** An open WebSocket. `ask` sends a message and resolves with the next; `closed` resolves with the close code. */
export async function openWebSocket(t, url, ...options) {
  const socket = new WebSocket(url, ...options);
  const closed = new Promise((resolve) => socket.on("close", resolve));
  await once(socket, "open");
  t.after(() => socket.terminate());
  const ask = async (message) => {
    socket.send(message);
    return String((await once(socket, "message"))[0]);
  };
  return { socket, ask, closed };
}

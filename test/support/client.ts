import { execFile } from "node:child_process";
import { once } from "node:events";
import http from "node:http";
import https from "node:https";
import net from "node:net";
import { buffer } from "node:stream/consumers";
import tls from "node:tls";
import { promisify } from "node:util";
import { until } from "./wait.ts";

/**
 * One request with Node's client, on a new connection unless there is an `agent`. Other options are those of
 * https.request; certificates are checked only against a given `ca`.
 */
export async function request(url, { body, ...options } = {}) {
  const client = String(url).startsWith("https:") ? https : http;
  const outgoing = client.request(url, { agent: false, rejectUnauthorized: "ca" in options, ...options });
  outgoing.end(body);
  const [response] = await once(outgoing, "response");
  // A server that has answered early may close while the body is still going out.
  outgoing.on("error", () => {});
  const bytes = await buffer(response);
  const { statusCode: status, headers } = response;
  return {
    status,
    headers,
    bytes,
    text: bytes.toString(),
    json: () => JSON.parse(bytes),
    reused: outgoing.reusedSocket,
  };
}

/** An agent that holds one connection open. */
export function keepAliveAgent(t, url) {
  const agent = new (String(url).startsWith("https:") ? https : http).Agent({ keepAlive: true, maxSockets: 1 });
  t.after(() => agent.destroy());
  return agent;
}

/** Resolves with the socket once the handshake is done. */
export async function connectTls(port, options = {}) {
  const socket = tls.connect({
    host: "127.0.0.1",
    port,
    servername: "localhost",
    rejectUnauthorized: "ca" in options,
    ...options,
  });
  await once(socket, "secureConnect");
  return socket;
}

/** A socket for writing requests by hand. What comes back gathers in `received`, as Latin-1. */
export class RawClient {
  received = "";
  isClosed = false;
  error;

  static async connect(port, options = {}) {
    const socket = net.connect({ host: "127.0.0.1", port, noDelay: true, ...options });
    await once(socket, "connect");
    return new RawClient(socket);
  }

  constructor(socket) {
    this.socket = socket;
    socket.on("data", (bytes) => {
      this.received += bytes.toString("latin1");
    });
    socket.on("error", (error) => {
      this.error = error;
    });
    socket.on("close", () => {
      this.isClosed = true;
    });
  }

  send(text) {
    this.socket.write(text, "latin1");
    return this;
  }

  waitFor(pattern) {
    return until(
      () => pattern.exec(this.received),
      () => `${pattern} in ${JSON.stringify(this.received.slice(0, 2000))}`,
    );
  }

  /** Resolves with everything received. */
  async closed() {
    await until(
      () => this.isClosed,
      () => `the server to close, after ${JSON.stringify(this.received.slice(0, 2000))}`,
    );
    return this.received;
  }
}

/** Resolves with curl's standard output. */
export async function curl(...args) {
  return (
    await promisify(execFile)("curl", ["--silent", "--show-error", "--noproxy", "*", "--max-time", "60", ...args])
  ).stdout;
}

/** Keeps `clients` callers busy, and returns a function that stops them and resolves with their results and failures. */
export function applyLoad(clients, action, limit = 50_000) {
  const outcome = { results: [], failures: [] };
  const deadline = Date.now() + 90_000;
  let stopped = false;
  let count = 0;
  const running = Array.from({ length: clients }, async (_, client) => {
    while (!stopped && count < limit && Date.now() < deadline) {
      await action(count++, client).then(
        (result) => outcome.results.push(result),
        (error) => outcome.failures.push(error),
      );
    }
  });
  const stop = async () => {
    stopped = true;
    await Promise.all(running);
    return outcome;
  };
  return Object.assign(stop, outcome);
}

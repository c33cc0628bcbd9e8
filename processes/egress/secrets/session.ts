import { type ClientRequest, type IncomingMessage, ServerResponse } from "node:http";
import type { Socket } from "node:net";
import { type Duplex, pipeline } from "node:stream";
import { codeOf, messageOf } from "../../../base/errors.ts";
import type { SecretHost } from "../../../settings/model.ts";
import type { Credentials } from "./credentials.ts";
import { FrameRedactor } from "./frames.ts";
import { HostConnection, type Network } from "./host-connection.ts";
import { authorityOf, hasBody, headersForHost, Refusal } from "./request-head.ts";
import { headersForApp, relayResponse } from "./response.ts";

/** Requests that an app may send ahead of their turn. */
const MAX_PIPELINED = 32;

export interface SessionServices extends Network {
  credentials: Credentials;
  warn(problem: string): void;
}

/** The requests on one connection of the app's to a secret's host. They are forwarded one at a time. */
export class Session {
  readonly #socket: Socket;
  readonly #peer: SecretHost;
  readonly #services: SessionServices;
  readonly #host: HostConnection;
  /** The first is being served. */
  readonly #queue: (() => void)[] = [];

  constructor(socket: Socket, peer: SecretHost, services: SessionServices) {
    this.#socket = socket;
    this.#peer = peer;
    this.#services = services;
    this.#host = new HostConnection(peer, services);
    socket.once("close", () => this.#host.destroy());
  }

  onRequest(request: IncomingMessage, response: ServerResponse): void {
    if (this.#queue.length > MAX_PIPELINED) {
      this.#services.warn(`more than ${MAX_PIPELINED} requests waited on a connection to ${authorityOf(this.#peer)}`);
      this.#socket.destroy();
      return;
    }
    response.once("finish", () => {
      this.#queue.shift();
      this.#queue[0]?.();
    });
    if (this.#queue.push(() => this.#forward(request, response)) === 1) this.#queue[0]?.();
  }

  /** `early` is what came behind the request. */
  onWebSocket(request: IncomingMessage, early: Buffer): void {
    const socket = this.#socket;
    if (this.#queue.length > 0) return void socket.destroy();
    // For any answer but 101.
    const response = new ServerResponse(request);
    response.shouldKeepAlive = false;
    response.assignSocket(socket);
    response.once("finish", () => socket.destroySoon());
    const outgoing = this.#forward(request, response, ["connection", "upgrade", "upgrade", "websocket"]);
    outgoing?.once("upgrade", (answer, host, first) => {
      response.detachSocket(socket);
      socket.unshift(early);
      host.unshift(first);
      this.#tunnel(answer, host);
    });
  }

  #forward(request: IncomingMessage, response: ServerResponse, more: string[] = []): ClientRequest | undefined {
    if (!this.#socket.writable) return;
    const { credentials, warn } = this.#services;
    const fail = (error: unknown): void => this.#fail(response, error);
    let outgoing: ClientRequest;
    try {
      const headers = headersForHost(request, this.#peer, credentials, warn);
      outgoing = this.#host.request(request.method, request.url, [...headers, ...more]);
    } catch (error) {
      return void fail(error);
    }
    let isAnswered = false;
    outgoing.on("response", (answer) => {
      isAnswered = true;
      try {
        relayResponse(answer, response, credentials, fail);
      } catch (error) {
        fail(error);
        outgoing.destroy();
      }
    });
    outgoing.on("error", (error) => {
      if (isAnswered) return;
      // The host has closed a kept connection. Clients know what to do about that, so the app sees the same.
      if (outgoing.reusedSocket && codeOf(error) === "ECONNRESET") this.#socket.destroy();
      else fail(error);
    });
    outgoing.on("upgrade", (_answer, host) => {
      isAnswered = true;
      if (more.length > 0) return;
      host.destroy();
      fail(new Error("it changed the protocol unasked"));
    });
    if (!hasBody(request)) return outgoing.end();
    // If the host answers early and leaves, the rest of the body must not block the connection.
    outgoing.on("close", () => request.unpipe(outgoing).resume());
    return request.pipe(outgoing);
  }

  /** What the app sends is not looked at, and so gets no secret. */
  #tunnel(answer: IncomingMessage, host: Duplex): void {
    const { credentials, warn } = this.#services;
    const { redactor } = credentials;
    const socket = this.#socket;
    const headers = ["connection", "upgrade", "upgrade", "websocket", ...headersForApp(answer, redactor, [])];
    const lines = headers.map((text, index) => (index % 2 === 0 ? `${text}: ` : `${text}\r\n`));
    socket.write(`HTTP/1.1 101 Switching Protocols\r\n${lines.join("")}\r\n`, "latin1");
    const frames = new FrameRedactor(credentials);
    pipeline(host, frames, socket, (error) => {
      // Only a fault in the frames has no code.
      if (error && !codeOf(error)) warn(`a WebSocket to ${authorityOf(this.#peer)} was closed: ${error.message}`);
    });
    socket.pipe(host);
    socket.once("close", () => host.destroy());
  }

  #fail(response: ServerResponse, error: unknown): void {
    if (response.writableEnded || this.#socket.destroyed) return;
    const { credentials, warn } = this.#services;
    const isRefusal = error instanceof Refusal;
    const cause = credentials.redactor.whole(messageOf(error) || `${codeOf(error)}`);
    const problem = `a request to ${authorityOf(this.#peer)} ${isRefusal ? "was refused" : "failed"}: ${cause}`;
    warn(problem);
    if (response.headersSent) return void this.#socket.destroy();
    const headers = { "content-type": "text/plain; charset=utf-8", connection: "close" };
    response.writeHead(isRefusal ? error.status : 502, "Not Forwarded", headers).end(`redoubt: ${problem}\n`);
  }
}

// One of each kind of client. None ever repeats a request, and each checks every byte of its answers.
import assert from "node:assert/strict";
import { hash } from "node:crypto";
import { once } from "node:events";
import http from "node:http";
import http2 from "node:http2";
import net from "node:net";
import tls from "node:tls";
import { WebSocket } from "ws";
import { request } from "../support/client.ts";
import { responseOf } from "../support/http2.ts";
import { FILE } from "./site.ts";

const STREAMS = 3;
const MESSAGES_TO_A_SOCKET = 20;
const FORM = {
  method: "POST",
  headers: { "content-type": "multipart/form-data; boundary=soak-boundary" },
  body: Buffer.concat([
    Buffer.from('--soak-boundary\r\ncontent-disposition: form-data; name="f"; filename="f"\r\n\r\n'),
    FILE,
    Buffer.from("\r\n--soak-boundary--\r\n"),
  ]),
};
const FILE_DIGEST = hash("sha256", FILE);

class Client {
  /** The local port of its latest connection. */
  port;
  responses = 0;

  constructor(kind, { server, root }, isSecure = true) {
    this.kind = kind;
    this.address = { host: "127.0.0.1", port: server.port(isSecure ? "secure" : "plain") };
    this.secureContext = isSecure && tls.createSecureContext({ ca: root.cert });
  }

  dial(ALPNProtocols) {
    const { address, secureContext } = this;
    const socket = secureContext
      ? tls.connect({ ...address, servername: "localhost", secureContext, ALPNProtocols })
      : net.connect(address);
    return socket.setNoDelay().once("connect", () => {
      this.port = socket.localPort;
    });
  }

  check({ status, bytes }, expected) {
    this.responses++;
    if (status !== 200) throw Object.assign(new Error(`status ${status}`), { status });
    assert.ok(bytes.equals(Buffer.from(expected)), "a wrong body");
  }
}

class Http1Client extends Client {
  /** `ask` gives the path, the expected body and any options of the request with this number. */
  constructor(kind, site, ask, { isSecure, keepAlive = true } = {}) {
    super(kind, site, isSecure);
    this.ask = ask;
    this.agent = Object.assign(new http.Agent({ keepAlive }), { createConnection: () => this.dial() });
  }

  step(number) {
    const [path, expected, options] = this.ask(number);
    const answer = request(`http://localhost${path}`, { agent: this.agent, ...options });
    return [answer.then((response) => this.check(response, expected))];
  }

  close() {
    this.agent.destroy();
  }
}

class Http2Client extends Client {
  #session;

  step(number) {
    return Array.from({ length: STREAMS }, async (_, stream) => {
      const text = `${number}.${stream}`;
      const [path, expected] = number % 8 === stream ? ["/public/file.bin", FILE] : [`/echo?${text}`, text];
      this.check(await this.#get(path), expected);
    });
  }

  #get(path) {
    if (!this.#session || this.#session.closed || this.#session.destroyed) {
      this.#session = http2.connect("https://localhost", { createConnection: () => this.dial(["h2"]) });
      // Its streams report the same error.
      this.#session.on("error", () => {});
    }
    // Node holds a request until the end of the turn, and never sends it if it reads a GOAWAY meanwhile.
    let wasSent = true;
    const stream = this.#session.request({ ":path": path }).on("frameError", () => {
      wasSent = false;
    });
    return responseOf(stream).catch((error) => (wasSent ? Promise.reject(error) : this.#get(path)));
  }

  close() {
    this.#session?.destroy();
  }
}

class WebSocketClient extends Client {
  #socket;
  #closed;

  step(number) {
    return [this.#echo(number)];
  }

  async #echo(number) {
    if (this.#socket?.readyState !== WebSocket.OPEN) await this.#open();
    this.#socket.send(String(number));
    const [message] = await Promise.race([once(this.#socket, "message"), this.#closed]);
    assert.equal(String(message), String(number));
    if (number % MESSAGES_TO_A_SOCKET === 0) this.#socket.close();
  }

  async #open() {
    this.#socket = new WebSocket("ws://localhost/socket", { createConnection: () => this.dial() });
    this.#closed = once(this.#socket, "close").then(([code]) => Promise.reject(new Error(`closed with ${code}`)));
    this.#closed.catch(() => {});
    await once(this.#socket, "open");
    this.responses++;
  }

  close() {
    this.#socket?.close();
  }
}

export function createClients(site) {
  const echo = (number) => [`/echo?${number}`, String(number)];
  return [
    new Http1Client("keep-alive", site, echo),
    new Http1Client("keep-alive", site, echo, { isSecure: false }),
    new Http1Client("handshake", site, echo, { keepAlive: false }),
    new Http1Client("download", site, () => ["/public/file.bin", FILE], { isSecure: false }),
    new Http1Client("upload", site, () => ["/upload", FILE_DIGEST, FORM]),
    new Http1Client("query", site, (number) => [`/query?${number}`, String(number)]),
    new Http1Client("app", site, (number) => [`/relay/?${number}`, String(number)]),
    new Http2Client("http2", site),
    new WebSocketClient("websocket", site),
  ];
}

// A client's end of a WebSocket, or of another upgrade, whose other end is an upstream or a mounted application.
import type { Readable, Writable } from "node:stream";
import { noteGarbage } from "../../../../native/garbage.compat.ts";
import type { HeaderList } from "../../core/headers.ts";
import { NEVER } from "../../transport/connection/connection.ts";
import type { OutgoingConnection } from "../../transport/connection/outgoing.ts";
import type { UpgradableExchange } from "../../transport/connection/upgrade.ts";
import { upgradeOf } from "../../transport/connection/upgrade.ts";
import { headerLines } from "../../transport/http1/response-head.ts";
import { ByteRelay, FrameRelay } from "./frame-relay.ts";

/** Close frames with code 1001. A client's is masked, here with zeros. */
const SERVER_GOING_AWAY = Buffer.from([0x88, 0x02, 0x03, 0xe9]);
const CLIENT_GOING_AWAY = Buffer.from([0x88, 0x82, 0, 0, 0, 0, 0x03, 0xe9]);
const HELD_FOR_CLIENT = 256 * 1024;
/** How long either end has to read what is left before it is closed. */
const LINGER = 2000;

export interface Tunnel {
  toClient: Writable;
  fromClient: Readable;
}

/** Answers 101. `release` is called a little after the client has gone. */
export function openTunnel(exchange: UpgradableExchange, own: HeaderList, release: () => void): Tunnel {
  const headers = exchange.headersFor(101, own);
  const { workers, proxy } = exchange.service.settings;
  const protocol = upgradeOf(exchange) ?? "websocket";
  const isWebSocket = protocol === "websocket";
  const client = exchange.upgrade();
  const lines = headerLines(["connection", "upgrade", "upgrade", protocol, ...headers]);
  const standard = exchange.standardHeaders.textFor(headers);
  client.write(`HTTP/1.1 101 Switching Protocols\r\n${standard}${lines}\r\n`, "latin1");
  exchange.upgraded(101);

  const toClient = isWebSocket ? new FrameRelay(SERVER_GOING_AWAY, HELD_FOR_CLIENT) : new ByteRelay();
  const fromClient = isWebSocket ? new FrameRelay(CLIENT_GOING_AWAY, 0) : new ByteRelay();
  toClient.pipe(client).pipe(fromClient);
  const leave = (): void => {
    toClient.leave();
    fromClient.leave();
    // Unlike a timer, this waits for a slow client to take what comes before the close frame.
    client.connection.expireIn(LINGER);
  };
  let retirement: NodeJS.Timeout | undefined;
  client.on("stop", leave).on("evict", leave);
  // A change of client CA or CRL also retires a connection. No "evict" follows then, so this sets its own limit.
  client.once("retire", () => {
    retirement = setTimeout(leave, workers.drainTimeout);
  });
  client.on("end", () => {
    // A WebSocket cannot be half closed.
    if (isWebSocket) return void client.destroy();
    // The client may have gone altogether, which only a write would show.
    const wait = (): void => client.connection.expireIn(proxy.timeout);
    toClient.on("data", wait);
    wait();
  });
  client.on("expire", () => client.destroy());
  client.on("error", () => {});
  client.on("close", () => {
    clearTimeout(retirement);
    toClient.resume();
    fromClient.end();
    setTimeout(release, LINGER).unref();
  });
  return { toClient, fromClient };
}

/** Makes `upstream` the other end. `early` is what it has sent already. */
export function joinTunnel(
  { toClient, fromClient }: Tunnel,
  upstream: OutgoingConnection,
  early: Buffer,
  onClosed: () => void,
): void {
  const received = (bytes: Buffer): void => {
    noteGarbage(bytes.length);
    if (toClient.writable) upstream.setReading(toClient.write(Buffer.from(bytes)));
  };
  upstream.deadline = NEVER;
  upstream.protocol = {
    received,
    peerEnded: () => upstream.destroy(),
    drained: () => fromClient.resume(),
    closed: () => {
      fromClient.resume();
      toClient.end();
      onClosed();
    },
  };
  toClient.on("drain", () => upstream.setReading(true));
  fromClient.on("data", (bytes: Buffer) => upstream.isOpen && !upstream.write("", bytes) && fromClient.pause());
  fromClient.on("end", () => upstream.halfClose());
  received(early);
}

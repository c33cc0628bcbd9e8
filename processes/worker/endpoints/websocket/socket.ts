import type { WebSocket } from "ws";
import type { ServerWebSocket, WebSocketMessage, WebSocketOptions } from "../../../../api/websocket.ts";
import { log, ThrottledLog } from "../../../../base/log.ts";
import type { Settings } from "../../../../settings/model.ts";
import { logError } from "../../core/log-error.ts";
import { HIGH_WATER } from "../../transport/connection/connection.ts";
import type { ConnectionStream } from "../../transport/connection/stream.ts";
import { CallbackQueue } from "./callback-queue.ts";
import { DEFLATE_THRESHOLD } from "./deflate.ts";
import { joinPendingParts } from "./fragments.compat.ts";
import { type Payload, payloadOf } from "./payload.ts";
import { answerPings } from "./pongs.ts";
import { type Recipient, socketRegistry } from "./registry.ts";

/** A client that is this far behind when there is more to send is cut off. */
const MAX_UNSENT = 8 * 1024 * 1024;
/** Added to the size of each unsent message, so that tiny ones are bounded too. */
const MESSAGE_OVERHEAD = 128;
const SMALL_MESSAGE = 4096;
/** How long a client has to answer a close frame. */
const CLOSE_TIMEOUT = 2000;

const NORMAL = 1000;
const GOING_AWAY = 1001;
const PROTOCOL_ERROR = 1002;
const INTERNAL_ERROR = 1011;
/** The code with which ws closes after each of its errors, where that is not PROTOCOL_ERROR. */
const CLOSE_CODES: Record<string, number> = {
  WS_ERR_INVALID_UTF8: 1007,
  Z_DATA_ERROR: 1007,
  WS_ERR_UNSUPPORTED_DATA_PAYLOAD_LENGTH: 1009,
  WS_ERR_UNSUPPORTED_MESSAGE_LENGTH: 1009,
};

const slowReaders = new ThrottledLog("slow WebSocket clients", log.info);

/** A WebSocket from its handshake to its last callback. */
export class Socket implements ServerWebSocket, Recipient {
  readonly #ws: WebSocket;
  readonly #transport: ConnectionStream;
  readonly #settings: Settings;
  readonly #path: string;
  /** The largest message that goes out at once. One that is being compressed waits, and so must be counted. */
  readonly #smallMessage: number;
  readonly #callbacks = new CallbackQueue({
    failed: (name, error) => {
      logError(`a WebSocket's ${name} callback failed`, error, { path: this.#path });
      this.close(INTERNAL_ERROR);
    },
    caughtUp: () => this.#resume(),
  });
  /** Set if this side began the close. */
  #ownClose?: { code: number; reason: string };
  #wantsMessages = true;
  #isPinged = false;
  #unsent = 0;
  #drain?: PromiseWithResolvers<void>;
  #retirement?: NodeJS.Timeout;

  constructor(ws: WebSocket, transport: ConnectionStream, settings: Settings, path: string) {
    this.#ws = ws;
    this.#transport = transport;
    this.#settings = settings;
    this.#path = path;
    this.#smallMessage = ws.extensions === "" ? SMALL_MESSAGE : DEFLATE_THRESHOLD - 1;
  }

  start(application: WebSocketOptions): void {
    const callbacks = this.#callbacks;
    this.#ws.on("message", (data: Buffer, isBinary) => {
      if (!this.#wantsMessages) return;
      callbacks.add(
        "message",
        () => this.#wantsMessages && application.message?.(this, isBinary ? data : data.toString()),
      );
      if (callbacks.isBackedUp) this.#ws.pause();
    });
    answerPings(this.#ws);
    this.#ws.on("error", ({ code = "" }: NodeJS.ErrnoException) => {
      this.#ownClose ??= { code: CLOSE_CODES[code] ?? PROTOCOL_ERROR, reason: "" };
    });
    this.#ws.on("close", (clientCode, clientReason) => {
      const { code, reason } = this.#ownClose ?? { code: clientCode, reason: clientReason.toString() };
      clearTimeout(this.#retirement);
      this.#wakeWriter();
      callbacks.add("close", () => application.close?.(this, code, reason));
      callbacks.add("close", () => socketRegistry.leave(this));
    });

    // Messages that the client sent before it saw this close frame are still delivered.
    const goAway = (): void => this.#sendClose(GOING_AWAY, "");
    this.#transport.on("data", () => {
      joinPendingParts(this.#ws);
      this.#resetIdleTimer();
    });
    this.#transport.on("expire", () => this.#onSilence());
    // A change of client CA or CRL also retires a connection. No "evict" follows then, so this sets its own limit.
    this.#transport.on("retire", () => {
      this.#retirement ??= setTimeout(goAway, this.#settings.workers.drainTimeout);
    });
    this.#transport.on("stop", () => callbacks.add("stop", goAway));
    this.#transport.on("evict", goAway);

    socketRegistry.join(this);
    this.#resetIdleTimer();
    callbacks.add("open", () => application.open?.(this));
  }

  get protocol(): string | undefined {
    return this.#ws.protocol || undefined;
  }

  get isOpen(): boolean {
    return this.#ws.readyState === this.#ws.OPEN;
  }

  send(message: WebSocketMessage): boolean {
    this.deliver(payloadOf(message));
    return this.isOpen && this.#unsent <= HIGH_WATER;
  }

  deliver({ bytes, binary }: Payload): void {
    if (!this.isOpen) return;
    if (this.#unsent > MAX_UNSENT) return this.#cutOff();
    // The connection takes it at once, so there is nothing to count, and a callback would cost a tick.
    if (this.#unsent === 0 && bytes.length <= this.#smallMessage && !this.#transport.connection.isCongested) {
      return this.#ws.send(bytes, { binary });
    }
    const cost = bytes.length + MESSAGE_OVERHEAD;
    this.#unsent += cost;
    this.#ws.send(bytes, { binary }, () => {
      this.#unsent -= cost;
      if (this.#unsent === 0) this.#wakeWriter();
    });
  }

  drained(): Promise<void> {
    if (!this.isOpen || this.#unsent === 0) return Promise.resolve();
    this.#drain ??= Promise.withResolvers();
    return this.#drain.promise;
  }

  close(code: number = NORMAL, reason: string = ""): void {
    this.#sendClose(code, reason);
    this.#wantsMessages = false;
    this.#resume();
  }

  subscribe(topic: string): void {
    socketRegistry.subscribe(this, topic);
  }

  unsubscribe(topic: string): void {
    socketRegistry.unsubscribe(this, topic);
  }

  #sendClose(code: number, reason: string): void {
    if (!this.isOpen) return;
    this.#ws.close(code, reason);
    this.#ownClose = { code, reason };
    this.#transport.connection.expireIn(CLOSE_TIMEOUT);
  }

  #resume(): void {
    if (!this.#ws.isPaused) return;
    this.#ws.resume();
    this.#resetIdleTimer();
  }

  #resetIdleTimer(): void {
    if (!this.isOpen) return;
    this.#isPinged = false;
    this.#transport.connection.expireIn(this.#settings.websocket.timeout / 2);
  }

  /** Called after half of websocket_timeout without input, or when the client has not answered a close frame. */
  #onSilence(): void {
    // While input is paused a pong cannot be read, so the client is pinged again instead of timed out.
    if (this.isOpen && (!this.#isPinged || this.#ws.isPaused)) {
      this.#ws.ping();
      this.#resetIdleTimer();
      this.#isPinged = true;
    } else {
      this.#sendClose(GOING_AWAY, "timed out");
      this.#ws.terminate();
    }
  }

  /** A close frame would only wait behind what the client is not reading. */
  #cutOff(): void {
    const { connection } = this.#transport;
    slowReaders.write(`cut off a WebSocket client of ${this.#path}: it is more than ${MAX_UNSENT} bytes behind`, {
      address: connection.remote?.address,
    });
    connection.destroy(true);
    this.#ws.terminate();
  }

  #wakeWriter(): void {
    this.#drain?.resolve();
    this.#drain = undefined;
  }
}

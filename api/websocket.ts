import { broadcaster } from "./broadcaster.ts";

/** A string is a text message, and bytes are a binary one. */
export type WebSocketMessage = string | Uint8Array;

/** One client's WebSocket. */
export interface ServerWebSocket {
  /** The subprotocol that was agreed on, if any. */
  readonly protocol: string | undefined;
  /** False from the moment that either side begins to close it. */
  readonly isOpen: boolean;

  /** Returns false if the socket is not open, or if the caller should wait for `drained` before it sends more. */
  send(message: WebSocketMessage): boolean;
  /** Resolves when the client has caught up, or the socket has closed. */
  drained(): Promise<void>;
  /** Closes it, after what has been sent. The code is 1000 unless given. */
  close(code?: number, reason?: string): void;
  /** Makes it a recipient of the broadcasts to `topic`, until it closes. */
  subscribe(topic: string): void;
  unsubscribe(topic: string): void;
}

/** A socket's callbacks run one at a time: the next waits for a promise that the last one returned. */
export interface WebSocketOptions {
  open?(socket: ServerWebSocket): unknown;
  message?(socket: ServerWebSocket, message: string | Buffer): unknown;
  /** Called once and last, however the socket ended. The code is 1006 if it was cut off. */
  close?(socket: ServerWebSocket, code: number, reason: string): unknown;
  /** The subprotocols that the application speaks, most preferred first. */
  protocols?: readonly string[];
  /** Other origins whose pages may connect, as in "https://app.example.com", or "*" for any. */
  origins?: readonly string[];
}

export interface BroadcastOptions {
  /** Only to its subscribers. Without one, a broadcast goes to every socket, whatever its route or domain. */
  topic?: string;
  /** A socket to leave out, usually the sender. */
  except?: ServerWebSocket;
  /** Only to the sockets of this worker. */
  local?: boolean;
}

const ORIGIN = /^(?:\*|[a-z][a-z\d+.-]*:\/\/[^\s/*A-Z]+)$/;

export class WebSocketUpgrade {
  readonly options: WebSocketOptions;

  constructor(options: WebSocketOptions) {
    for (const name of ["protocols", "origins"] as const) {
      if (!Array.isArray(options[name] ?? [])) throw new TypeError(`a WebSocket's ${name} must be an array`);
    }
    const malformed = options.origins?.find((origin) => !ORIGIN.test(origin));
    if (malformed !== undefined) {
      throw new TypeError(`${JSON.stringify(malformed)} is not an origin such as "https://app.example.com", or "*"`);
    }
    this.options = options;
  }
}

/**
 * What a handler returns to accept a WebSocket.
 *
 * @example
 * export const echo = () => websocket({ message: (socket, message) => socket.send(message) });
 */
export function websocket(options: WebSocketOptions): WebSocketUpgrade {
  return new WebSocketUpgrade(options);
}

/**
 * Sends a message to the WebSockets of every worker. If it throws, nobody has been sent it.
 *
 * @example
 * broadcast("hello", { topic: "lobby", except: socket });
 */
export function broadcast(message: WebSocketMessage, options: BroadcastOptions = {}): void {
  broadcaster.get()(message, options);
}

// The face of http2.cc. A head goes in as lines of "name: value\r\n", and comes out as names and values parted by "\n".

export const Http2Event = {
  /** The value is whether it ends the stream, and the detail its fields. */
  Head: 0,
  /** The value is an offset in the bytes received, and the detail a length. */
  Data: 1,
  End: 2,
  /** All that the stream was given has gone. The value is whether that ended it. */
  Sent: 3,
  /** The value is an error code. */
  Close: 4,
  /** The detail is its payload. */
  Ping: 5,
  Settings: 6,
  Goaway: 7,
  Invalid: 8,
} as const;

export const Http2Setting = {
  headerTableSize: 1,
  enablePush: 2,
  maxConcurrentStreams: 3,
  initialWindowSize: 4,
  maxHeaderListSize: 6,
} as const;

export interface Http2Options {
  isServer: boolean;
  /** Many clients share it, so nghttp2 must not end it over their resets. */
  isShared: boolean;
  /** Ids and values in turn. A stream whose head is over `maxHeaderListSize` is reset. */
  settings: number[];
  connectionWindow: number;
  maxSentHead: number;
  /** The session fails if more wait to be sent. */
  maxQueuedFrames: number;
}

/** It may call anything but `receive`, `send` and `free`. */
export type Http2Listener = (event: number, stream: number, value: number, detail?: string | number) => void;

export interface Http2Session {
  /** Returns the stream whose head is only partly here, or 0. After -1, the session cannot go on. */
  receive(bytes: Uint8Array, listener: Http2Listener): number;
  /** Fills in frames while 32 KiB are free. Returns their size, or -1 as `receive` does. */
  send(into: Uint8Array, listener: Http2Listener): number;
  /** Returns the new stream. */
  request(head: string, hasBody: boolean): number;
  /** An interim response. */
  inform(stream: number, head: string): void;
  respond(stream: number, head: string, hasBody: boolean): void;
  /** Copies `chunk`, which as UTF-8 has `size` bytes. */
  write(stream: number, chunk: string | Uint8Array, size: number, isLast: boolean): void;
  /** They follow the last chunk, which must not have been written yet. */
  setTrailers(stream: number, trailers: string): void;
  /** How much of what was written is not in frames yet. It can be asked until the stream's Close event returns. */
  unsent(stream: number): number;
  /** Lets the peer send as much again. */
  consume(stream: number, size: number): void;
  reset(stream: number, code: number): void;
  ping(payload: string): void;
  /** A GOAWAY that still admits every stream (RFC 9113 §6.8). */
  giveNotice(): void;
  goAway(): void;
  terminate(code: number): void;
  remoteWindow(): number;
  remoteMaxStreams(): number;
  isOver(): boolean;
  free(): void;
}

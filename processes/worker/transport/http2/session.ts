import { Http2Event, type Http2Listener, type Http2Options, type Http2Session } from "../../../../native/http2.ts";
import { native } from "../../../../native/index.ts";
import { logError } from "../../core/log-error.ts";
import { ErrorCode, Stream } from "./stream.ts";

export interface Transport {
  /** Call the session's `flush` when this has turned false again. */
  readonly isCongested: boolean;
  /** The bytes are valid only during the call. */
  write(bytes: Buffer): void;
  /** The session is over. What has been written should still go out. */
  end(): void;
}

export interface SessionListener {
  /** A request has arrived. `fields` are its names and values, alternating. */
  opened?(stream: Stream, fields: string[]): void;
  streamClosed?(): void;
  pinged?(payload: string): void;
  /** The peer has sent such a frame. */
  noticed?(frame: "settings" | "goaway" | "invalid"): void;
}

/** HTTP/2 over any transport, as either end. It gathers the frames of a turn of the event loop into one write. */
export class Session {
  /** All sessions write their frames into this buffer. */
  static readonly #output = Buffer.allocUnsafeSlow(128 * 1024);
  /** Set while the buffer is in use: one session's listener may destroy another session, which then has to wait. */
  static #isFlushing = false;

  readonly streams: Map<number, Stream> = new Map();
  /** The stream whose head has only partly arrived, or 0. */
  partialHead = 0;
  isOpen = true;
  readonly #native: Http2Session;
  readonly #transport: Transport;
  readonly #listener: SessionListener;
  #input: Buffer = Session.#output;
  #isBusy = false;
  #isScheduled = false;

  constructor(options: Http2Options, transport: Transport, listener: SessionListener) {
    this.#native = new native.Http2Session(options);
    this.#transport = transport;
    this.#listener = listener;
    this.change();
  }

  /** How much more the peer will take on all streams together. */
  get remoteWindow(): number {
    return this.isOpen ? this.#native.remoteWindow() : 0;
  }

  /** How many streams the peer takes at once. */
  get remoteMaxStreams(): number {
    return this.isOpen ? this.#native.remoteMaxStreams() : 0;
  }

  /** The bytes need only last for the call. */
  receive(bytes: Buffer): void {
    if (!this.isOpen) return;
    this.#input = bytes;
    this.#isBusy = true;
    this.partialHead = this.#native.receive(bytes, this.#onEvent);
    this.#isBusy = false;
    this.#input = Session.#output;
    if (this.partialHead < 0) this.destroy(ErrorCode.enhanceYourCalm);
    else this.flush();
  }

  request(head: string, hasBody: boolean): Stream {
    const stream = this.#open(this.change().request(head, hasBody));
    stream.isEnding = !hasBody;
    return stream;
  }

  ping(payload: string = ""): void {
    if (this.isOpen) this.change().ping(payload);
  }

  /** Sends a graceful GOAWAY: the client should start no more requests, but those that arrive are served. */
  giveNotice(): void {
    if (this.isOpen) this.change().giveNotice();
  }

  /** Takes no new streams, and ends once the open ones have. */
  close(): void {
    if (this.isOpen) this.change().goAway();
  }

  /** Ends at once, and so do its streams. */
  destroy(code: number = ErrorCode.cancel): void {
    if (!this.isOpen) return;
    this.isOpen = false;
    this.#native.terminate(code);
    if (this.#isBusy || Session.#isFlushing) queueMicrotask(() => this.#finish());
    else this.#finish();
  }

  /** Returns the native session, and schedules a flush for the frames that the caller will queue on it. */
  change(): Http2Session {
    if (!this.#isScheduled && !this.#isBusy) {
      this.#isScheduled = true;
      setImmediate(() => {
        this.#isScheduled = false;
        this.flush();
      });
    }
    return this.#native;
  }

  flush(): void {
    let size = 1;
    while (size > 0 && this.isOpen && !this.#transport.isCongested) size = this.#send();
    if (size < 0) this.destroy(ErrorCode.internal);
    else if (this.isOpen && this.#native.isOver()) this.destroy(ErrorCode.none);
  }

  #send(): number {
    this.#isBusy = Session.#isFlushing = true;
    const size = this.#native.send(Session.#output, this.#onEvent);
    this.#isBusy = Session.#isFlushing = false;
    if (size > 0) this.#transport.write(Session.#output.subarray(0, size));
    return size;
  }

  #finish(): void {
    this.#send();
    for (const id of this.streams.keys()) this.#onEvent(Http2Event.Close, id, ErrorCode.cancel);
    this.#native.free();
    this.#transport.end();
  }

  #open(id: number): Stream {
    const stream = new Stream(this, id);
    this.streams.set(id, stream);
    return stream;
  }

  readonly #onEvent: Http2Listener = (event, id, value, detail) => {
    try {
      if (this.isOpen || event === Http2Event.Close) this.#handle(event, id, value, detail);
    } catch (error) {
      logError("an HTTP/2 session failed", error);
      this.destroy(ErrorCode.internal);
    }
  };

  #handle(event: number, id: number, value: number, detail: string | number | undefined): void {
    const stream = this.streams.get(id);
    switch (event) {
      case Http2Event.Head:
        return this.#onHead(stream, id, (detail as string).split("\n"), value === 1);
      case Http2Event.Data:
        return stream?.onData(Buffer.from(this.#input.subarray(value, value + (detail as number))));
      case Http2Event.End:
        return stream?.onEnd();
      case Http2Event.Sent:
        return stream?.onSent(value === 1);
      case Http2Event.Close:
        this.streams.delete(id);
        if (id === this.partialHead) this.partialHead = 0;
        stream?.onClose(value);
        return this.#listener.streamClosed?.();
      case Http2Event.Ping:
        return this.#listener.pinged?.(detail as string);
      case Http2Event.Settings:
        return this.#listener.noticed?.("settings");
      default:
        return this.#listener.noticed?.(event === Http2Event.Goaway ? "goaway" : "invalid");
    }
  }

  #onHead(stream: Stream | undefined, id: number, fields: string[], isLast: boolean): void {
    if (stream) {
      stream.hasInputEnded = isLast;
      if (stream.isOpen) stream.listener.head?.(fields);
      if (isLast) stream.onEnd();
    } else {
      const opened = this.#open(id);
      opened.hasInputEnded = isLast;
      this.#listener.opened?.(opened, fields);
    }
  }
}

// Parses requests with the runtime's llhttp, in strict mode. Relies on HTTPParser from node:_http_common, which is not
// public.
//
// llhttp knows a fixed list of methods, and any token is one. So the method is read here, and llhttp is given a stand-in.
// For that the input is cut wherever a request may end. All framing is still llhttp's.
import { createRequire } from "node:module";
import type { ExchangeHead } from "../../core/exchange.ts";
import { isMethod, MAX_METHOD } from "../../core/method.ts";
import { bodyLengthOf, nextBlankLine, nextEndOfChunks, skipLineBreaks } from "./boundaries.ts";
import { SPACE } from "./head-bytes.ts";

export interface RequestHead extends ExchangeHead {
  keepAlive: boolean;
  upgrade: boolean;
}

export interface ParserListener {
  onMessageBegin(): void;
  onHead(head: RequestHead): void;
  onBody(chunk: Buffer): void;
  onMessageEnd(trailers?: string[]): void;
}

export interface ParseError {
  code: string;
  reason: string;
  bytesParsed: number;
}

export interface Binding {
  [callback: number]: unknown;
  initialize(type: number, resource: object, maxHeaderSize: number, leniency: number): void;
  execute(bytes: Buffer): number | ParseError;
  close(): void;
}

type Constant =
  | "REQUEST"
  | "RESPONSE"
  | "kLenientNone"
  | "kOnMessageBegin"
  | "kOnHeaders"
  | "kOnHeadersComplete"
  | "kOnBody"
  | "kOnMessageComplete";

export const HTTPParser: (new () => Binding) & Record<Constant, number> = createRequire(import.meta.url)(
  "node:_http_common",
).HTTPParser;

/** llhttp gets these as they are: the usual ones, which saves a call, and the two that it treats specially. */
const NATIVE_METHODS = new Set(["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "CONNECT", "PRI"]);
const STAND_IN = "PUT";
/** Makes llhttp fail, as the result of a callback. */
const REFUSE = -1;

const MAX_IDLE_PARSERS = 256;
const idle: RequestParser[] = [];

export class RequestParser {
  readonly #binding = new HTTPParser();
  #listener?: ParserListener;
  /** The binding hands long lists of headers over in parts. */
  #earlyHeaders: string[] = [];
  #earlyTarget = "";
  /** What the next byte belongs to. */
  #part: "method" | "head" | "body" = "method";
  /** As much of it as has arrived. */
  #method = "";
  /** Undefined for a body in chunks. */
  #bodyLeft: number | undefined;
  #isUpgrade = false;
  /** Set if llhttp has begun a request whose method was not read here, which so must not be served. */
  #hasLostTrack = false;

  static acquire(listener: ParserListener, maxHeadSize: number): RequestParser {
    const parser = idle.pop() ?? new RequestParser();
    parser.#listener = listener;
    parser.#part = "method";
    parser.#method = "";
    parser.#hasLostTrack = false;
    parser.#binding.initialize(HTTPParser.REQUEST, {}, maxHeadSize, HTTPParser.kLenientNone);
    return parser;
  }

  private constructor() {
    const binding = this.#binding;
    binding[HTTPParser.kOnMessageBegin] = (): void => {
      this.#hasLostTrack ||= this.#part === "method";
    };
    binding[HTTPParser.kOnHeaders] = (headers: string[], target: string): void => {
      this.#earlyHeaders.push(...headers);
      this.#earlyTarget += target;
    };
    binding[HTTPParser.kOnHeadersComplete] = (
      major: number,
      minor: number,
      headers: string[] | undefined,
      _method: number,
      target: string | undefined,
      _status: undefined,
      _reason: undefined,
      upgrade: boolean,
      keepAlive: boolean,
    ): number => {
      if (this.#hasLostTrack) return REFUSE;
      const rawHeaders = headers ?? this.#earlyHeaders;
      this.#part = "body";
      this.#bodyLeft = bodyLengthOf(rawHeaders);
      this.#isUpgrade = upgrade;
      this.#listener?.onHead({
        method: this.#method,
        target: target ?? this.#earlyTarget,
        version: major === 1 && minor === 1 ? "1.1" : `${major}.${minor}`,
        rawHeaders,
        keepAlive,
        upgrade,
      });
      this.#forgetEarlyParts();
      return 0;
    };
    binding[HTTPParser.kOnBody] = (chunk: Buffer): void => {
      if (this.#bodyLeft) this.#bodyLeft -= chunk.length;
      this.#listener?.onBody(chunk);
    };
    binding[HTTPParser.kOnMessageComplete] = (): void => {
      // Any headers collected since the head are trailers, and must not leak into the next request.
      const trailers = this.#earlyHeaders.length > 0 ? this.#earlyHeaders : undefined;
      this.#forgetEarlyParts();
      this.#part = "method";
      this.#method = "";
      this.#listener?.onMessageEnd(trailers);
    };
  }

  /** Returns how many bytes it took, which is fewer than all only after a request to upgrade. */
  parse(bytes: Buffer): number | ParseError {
    let offset = 0;
    while (offset < bytes.length) {
      const isInRequest = this.#part !== "method";
      const result = isInRequest ? this.#execute(bytes, offset) : this.#readMethod(bytes, offset);
      if (typeof result !== "number") return result;
      offset = result;
      if (isInRequest && this.#part === "method" && this.#isUpgrade) break;
    }
    return offset;
  }

  /** Returns the parser to the pool. Must not be called from inside `parse`. */
  release(): void {
    this.#listener = undefined;
    this.#forgetEarlyParts();
    if (idle.length < MAX_IDLE_PARSERS) idle.push(this);
    else this.#binding.close();
  }

  /** Returns where to go on from. */
  #readMethod(bytes: Buffer, offset: number): number | ParseError {
    const earlier = this.#method;
    // Empty lines ahead of a request are ignored, as RFC 9112 advises.
    const start = earlier === "" ? skipLineBreaks(bytes, offset) : offset;
    if (start === bytes.length) return start;
    if (earlier === "") this.#listener?.onMessageBegin();
    const limit = Math.min(bytes.length, start + MAX_METHOD + 1);
    let end = start;
    while (end < limit && bytes[end] !== SPACE) this.#method += String.fromCharCode(bytes[end++] as number);

    const isNative = NATIVE_METHODS.has(this.#method);
    if (!isNative && !isMethod(this.#method)) {
      return { code: "HPE_INVALID_METHOD", reason: "Invalid method encountered", bytesParsed: start };
    }
    if (end === bytes.length) return end;
    this.#part = "head";
    if (isNative && earlier === "") return start;
    const result = this.#binding.execute(Buffer.from(isNative ? this.#method : STAND_IN));
    return typeof result === "number" ? end : { ...result, bytesParsed: start };
  }

  /** Gives llhttp the bytes up to the next place at which the request may end. Returns where to go on from. */
  #execute(bytes: Buffer, offset: number): number | ParseError {
    let end: number;
    if (this.#part === "head") end = nextBlankLine(bytes, offset);
    else if (this.#bodyLeft) end = Math.min(bytes.length, offset + this.#bodyLeft);
    else end = nextEndOfChunks(bytes, offset);
    const result = this.#binding.execute(end - offset === bytes.length ? bytes : bytes.subarray(offset, end));
    if (typeof result === "number") return offset + result;
    return { code: result.code, reason: result.reason, bytesParsed: offset + result.bytesParsed };
  }

  #forgetEarlyParts(): void {
    if (this.#earlyHeaders.length > 0) this.#earlyHeaders = [];
    this.#earlyTarget = "";
  }
}

// Parses requests with the runtime's llhttp, in strict mode. Relies on HTTPParser and `methods` from node:_http_common,
// which is not public.
import { createRequire } from "node:module";
import type { ExchangeHead } from "../../core/exchange.ts";

export interface RequestHead extends ExchangeHead {
  keepAlive: boolean;
  upgrade: boolean;
}

export interface ParserListener {
  onMessageBegin(): void;
  onHead(head: RequestHead): void;
  onBody(chunk: Buffer): void;
  onMessageEnd(): void;
}

export interface ParseError {
  code: string;
  reason: string;
  bytesParsed: number;
}

interface Binding {
  [callback: number]: unknown;
  initialize(type: number, resource: object, maxHeaderSize: number, leniency: number): void;
  execute(bytes: Buffer): number | ParseError;
  close(): void;
}

type Constant =
  | "REQUEST"
  | "kLenientNone"
  | "kOnMessageBegin"
  | "kOnHeaders"
  | "kOnHeadersComplete"
  | "kOnBody"
  | "kOnMessageComplete";

const { HTTPParser, methods } = createRequire(import.meta.url)("node:_http_common") as {
  HTTPParser: (new () => Binding) & Record<Constant, number>;
  methods: string[];
};

const MAX_IDLE_PARSERS = 256;
const idle: RequestParser[] = [];

export class RequestParser {
  readonly #binding = new HTTPParser();
  #listener?: ParserListener;
  /** The binding hands long lists of headers over in parts. */
  #earlyHeaders: string[] = [];
  #earlyTarget = "";

  static acquire(listener: ParserListener, maxHeadSize: number): RequestParser {
    const parser = idle.pop() ?? new RequestParser();
    parser.#listener = listener;
    parser.#binding.initialize(HTTPParser.REQUEST, {}, maxHeadSize, HTTPParser.kLenientNone);
    return parser;
  }

  private constructor() {
    const binding = this.#binding;
    binding[HTTPParser.kOnMessageBegin] = (): void => this.#listener?.onMessageBegin();
    binding[HTTPParser.kOnHeaders] = (headers: string[], target: string): void => {
      this.#earlyHeaders.push(...headers);
      this.#earlyTarget += target;
    };
    binding[HTTPParser.kOnHeadersComplete] = (
      major: number,
      minor: number,
      headers: string[] | undefined,
      method: number,
      target: string | undefined,
      _status: undefined,
      _reason: undefined,
      upgrade: boolean,
      keepAlive: boolean,
    ): number => {
      this.#listener?.onHead({
        method: methods[method] ?? "",
        target: target ?? this.#earlyTarget,
        version: major === 1 && minor === 1 ? "1.1" : `${major}.${minor}`,
        rawHeaders: headers ?? this.#earlyHeaders,
        keepAlive,
        upgrade,
      });
      this.#forgetEarlyParts();
      return 0;
    };
    binding[HTTPParser.kOnBody] = (chunk: Buffer): void => this.#listener?.onBody(chunk);
    binding[HTTPParser.kOnMessageComplete] = (): void => {
      // Any headers collected since the head are trailers, and must not leak into the next request.
      this.#forgetEarlyParts();
      this.#listener?.onMessageEnd();
    };
  }

  /** Returns how many bytes it took, which is fewer than all only after a request to upgrade. */
  parse(bytes: Buffer): number | ParseError {
    return this.#binding.execute(bytes);
  }

  /** Returns the parser to the pool. Must not be called from inside `parse`. */
  release(): void {
    this.#listener = undefined;
    this.#forgetEarlyParts();
    if (idle.length < MAX_IDLE_PARSERS) idle.push(this);
    else this.#binding.close();
  }

  #forgetEarlyParts(): void {
    if (this.#earlyHeaders.length > 0) this.#earlyHeaders = [];
    this.#earlyTarget = "";
  }
}

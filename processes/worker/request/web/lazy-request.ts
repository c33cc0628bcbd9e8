// The web Request of a mounted application. Most applications read only its method, its URL and a header or two.
import { Buffer } from "node:buffer";
import {
  allowStandIns,
  type InitialHeaders,
  LazyMessage,
  realOf,
  replaceConstructor,
  type Shortcuts,
} from "./lazy-message.compat.ts";

/** What a Request is made from. All of it must be valid, since the real class checks it late or never. */
export interface RequestSource {
  readonly method: string;
  /** As `URL` would write it. */
  readonly url: string;
  /** `whole` is set if all of it is at hand. */
  readonly body: (AsyncIterable<Uint8Array> & { readonly whole?: Buffer }) | undefined;
  /** Names and values in turn. */
  headers(): readonly string[];
  signal(): AbortSignal;
  /** Must keep the Request alive: once it has been collected, neither its signal nor those of its copies abort. */
  retain(request: Request): void;
}

const FIRST_BYTE_OF_BOM = 0xef;

class LazyRequest extends LazyMessage<Request> {
  readonly source: RequestSource;

  constructor(source: RequestSource) {
    super();
    this.source = source;
  }

  /** Reads the whole body without a web stream. Undefined if there is none, or it has been touched. */
  read<Result>(convert: (bytes: Buffer) => Result | Promise<Result>): Promise<Result> | undefined {
    const { body } = this.source;
    if (!body || this.bodyUsed !== false) return undefined;
    this.wasRead = true;
    if (body.whole) return Promise.try(convert, body.whole);
    return Array.fromAsync(body).then((chunks) => convert(Buffer.concat(chunks)));
  }

  protected override initialHeaders(): readonly string[] {
    return this.source.headers();
  }

  protected override makeReal(headers: InitialHeaders): Request {
    const { source } = this;
    const body = source.body && ReadableStream.from(this.wasRead ? [] : source.body);
    const request = new Request(source.url, {
      method: source.method,
      headers,
      signal: source.signal(),
      body,
      duplex: "half",
    });
    source.retain(request);
    return request;
  }
}

const SHORTCUTS: Shortcuts<LazyRequest> = {
  method: ({ source }) => source.method,
  url: ({ source }) => source.url,
  signal: ({ source }) => source.signal(),
  headers: (request) => request.headers,
  body: ({ source }) => (source.body ? undefined : null),
  bodyUsed: (request) => request.bodyUsed,
  arrayBuffer: (request) => request.read((bytes) => new Uint8Array(bytes).buffer),
  // Byte order marks are left to the real class.
  text: (request) => request.read((bytes) => (mayHaveBom(bytes) ? new Response(bytes).text() : bytes.toString())),
  json: (request) =>
    request.read((bytes) => (mayHaveBom(bytes) ? new Response(bytes).json() : JSON.parse(bytes.toString()))),
};

function mayHaveBom(bytes: Buffer): boolean {
  return bytes[0] === FIRST_BYTE_OF_BOM;
}

export function realRequest(source: RequestSource): Request {
  return new LazyRequest(source).real;
}

/** Changes the global Request to accept lazy ones, and returns what makes them. */
export function installLazyRequest(): (source: RequestSource) => Request {
  const standIn = allowStandIns(Request.prototype, SHORTCUTS);
  replaceConstructor("Request", (original, args, target) =>
    Reflect.construct(original, args.length === 0 ? args : args.with(0, realOf(args[0])), target),
  );
  return (source) => standIn(new LazyRequest(source));
}

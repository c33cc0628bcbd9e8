// Parses an upstream's responses with the runtime's llhttp, in strict mode. Relies on HTTPParser, as parser.compat.ts does.
import { noteGarbage } from "../../../../native/garbage.compat.ts";
import type { HeaderList } from "../../core/headers.ts";
import { endToEndHeaders } from "../../core/hop-by-hop.ts";
import { type Binding, HTTPParser } from "./parser.compat.ts";
import { SimpleResponseReader } from "./simple-response.ts";

export const MAX_RESPONSE_HEAD: number = 64 * 1024;
/** Results of the callback for a head. */
const HAS_BODY = 0;
const NO_BODY = 1;
const REFUSE = -1;

const simpleResponses = new SimpleResponseReader();

export interface ResponseHead {
  readonly status: number;
  /** Names in lower case and their values, alternating. None can split a header. */
  readonly fields: readonly string[];
  /** Those of them that a proxy passes on. */
  readonly headers: HeaderList;
  /** From content-length. */
  readonly length: number | undefined;
  readonly keepAlive: boolean;
  /** What follows is another protocol. */
  readonly upgrade: boolean;
  /** Set in HTTP/2, where trailers can follow a body of a declared length too. */
  readonly mayHaveTrailers?: boolean;
}

export interface ResponseListener {
  /** For interim responses too. */
  onHead(head: ResponseHead): void;
  /** The bytes are valid only during the call. */
  onBody(chunk: Buffer): void;
}

/** Reads the responses of one connection, one for each call of `expect`. */
export class ResponseParser {
  /** "surplus" is a whole response and more, which for an upgrade belongs to the new protocol. */
  state: "head" | "body" | "whole" | "surplus" = "whole";
  /** Whether only the end of the connection ends the body. */
  endsWithConnection = false;
  /** In the form of a head's fields. */
  trailers?: string[];
  readonly #listener: ResponseListener;
  readonly #simple: Pick<SimpleResponseReader, "read">;
  /** Made for the first response that is not simple. */
  #binding?: Binding;
  #isForHead = false;
  #isUntouched = false;
  #isUpgrade = false;
  /** Set while a simple response is read. */
  #bodyLeft?: number;
  /** The binding hands long lists of headers over in parts. */
  #earlyFields: string[] = [];
  #refusal?: string;

  constructor(listener: ResponseListener, simple: Pick<SimpleResponseReader, "read"> = simpleResponses) {
    this.#listener = listener;
    this.#simple = simple;
  }

  expect(method: string): void {
    this.state = "head";
    this.trailers = undefined;
    this.#isForHead = method === "HEAD";
    this.#isUntouched = true;
    this.#bodyLeft = undefined;
  }

  /** Returns where the new protocol begins, after an upgrade. Throws if the response is malformed. */
  parse(bytes: Buffer): number {
    const simple = this.#isUntouched ? this.#simple.read(bytes) : undefined;
    this.#isUntouched = false;
    if (simple) {
      this.#bodyLeft = this.#isBodiless(simple.status) ? 0 : simple.length;
      this.state = "body";
      this.#listener.onHead(simple);
    }
    if (this.#bodyLeft === undefined) return this.#execute(bytes);

    const start = simple?.text.length ?? 0;
    const end = Math.min(bytes.length, start + this.#bodyLeft);
    this.#bodyLeft -= end - start;
    if (end > start) this.#listener.onBody(bytes.subarray(start, end));
    if (this.#bodyLeft === 0) this.state = end < bytes.length ? "surplus" : "whole";
    return end;
  }

  /** Must not be called from inside `parse`. */
  close(): void {
    this.#binding?.close();
    this.#binding = undefined;
  }

  #isBodiless(status: number): boolean {
    return this.#isForHead || status < 200 || status === 204 || status === 304;
  }

  #execute(bytes: Buffer): number {
    this.#binding ??= this.#createBinding();
    const result = this.#binding.execute(bytes);
    if (typeof result === "number") return result;
    if (this.state === "head" || this.state === "body") {
      throw new Error(this.#refusal ?? `Parse Error: ${result.reason}`);
    }
    this.state = "surplus";
    return result.bytesParsed;
  }

  #createBinding(): Binding {
    const binding = new HTTPParser();
    binding.initialize(HTTPParser.RESPONSE, {}, MAX_RESPONSE_HEAD, HTTPParser.kLenientNone);
    binding[HTTPParser.kOnMessageBegin] = (): void => {
      if (this.state === "whole") this.state = "surplus";
    };
    binding[HTTPParser.kOnHeaders] = (fields: string[]): void => void this.#earlyFields.push(...fields);
    binding[HTTPParser.kOnHeadersComplete] = (
      major: number,
      minor: number,
      fields: string[] | undefined,
      _method: undefined,
      _target: undefined,
      status: number,
      _reason: string,
      upgrade: boolean,
      keepAlive: boolean,
    ): number => this.#onHead(`${major}.${minor}`, status, fields ?? this.#earlyFields.splice(0), keepAlive, upgrade);
    binding[HTTPParser.kOnBody] = (chunk: Buffer): void => {
      noteGarbage(chunk.length);
      this.#listener.onBody(chunk);
    };
    binding[HTTPParser.kOnMessageComplete] = (): void => {
      if (this.state !== "body") return;
      if (this.#earlyFields.length > 0) this.trailers = lowerCased(this.#earlyFields.splice(0));
      this.state = this.#isUpgrade ? "surplus" : "whole";
    };
    return binding;
  }

  #onHead(version: string, status: number, raw: string[], keepAlive: boolean, upgrade: boolean): number {
    if (this.state !== "head") return REFUSE;
    const fields = lowerCased(raw);
    const codings: string[] = [];
    let length: number | undefined;
    for (let index = 0; index < fields.length; index += 2) {
      if (fields[index] === "transfer-encoding") codings.push(fields[index + 1] as string);
      else if (fields[index] === "content-length") length = Number(fields[index + 1]);
    }
    this.#refusal = refusalOf(version, status, upgrade, codings, length);
    if (this.#refusal) return REFUSE;

    const isBodiless = this.#isBodiless(status);
    if (status >= 200 || upgrade) this.state = "body";
    this.#isUpgrade = upgrade;
    this.endsWithConnection = !isBodiless && length === undefined && codings.length === 0;
    this.#listener.onHead({ status, fields, headers: endToEndHeaders(fields), length, keepAlive, upgrade });
    return isBodiless ? NO_BODY : HAS_BODY;
  }
}

/** What llhttp lets through, and is refused in a request too. */
function refusalOf(
  version: string,
  status: number,
  upgrade: boolean,
  codings: string[],
  length: number = 0,
): string | undefined {
  if (version !== "1.1" && version !== "1.0") return `it answered in HTTP/${version}`;
  if (status < 100 || status > 599 || (status === 101 && !upgrade)) return `it answered with status ${status}`;
  if (!Number.isSafeInteger(length)) return "its content-length is too large";
  if (codings.length === 0) return undefined;
  if (version === "1.0") return "it used a transfer coding in HTTP/1.0";
  return codings.join().toLowerCase() === "chunked" ? undefined : "it used a transfer coding other than chunked";
}

function lowerCased(fields: string[]): string[] {
  for (let index = 0; index < fields.length; index += 2) fields[index] = (fields[index] as string).toLowerCase();
  return fields;
}

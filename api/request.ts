import type { X509Certificate } from "node:crypto";
import type { Readable } from "node:stream";
import type { Result } from "./reply.ts";

export { RequestError } from "./request-error.ts";

/** The ways to read a request's body, an uploaded file or a part of a form. */
export interface Content {
  bytes(): Promise<Buffer>;
  /** In the charset that its content-type names, or else UTF-8. */
  text(): Promise<string>;
  /** Gives 400 if it is not JSON, or is nested more than 1,000 levels deep. The value is not checked against `T`. */
  json<T = unknown>(): Promise<T>;
  /** Never holds it all in memory. */
  stream(): Readable;
  /** In hexadecimal. */
  sha256(): Promise<string>;
}

/** A field or a file of a multipart form. Everything in it is untrusted input. */
export interface Part extends Content {
  /** The name of the form's field. */
  readonly name: string;
  /** Without any directory. Undefined if the part is not a file. */
  readonly filename: string | undefined;
  readonly type: string;
}

/** It can be read until the request is over. */
export interface UploadedFile extends Part {
  readonly filename: string;
  readonly size: number;
}

/**
 * Why a parameter is not in `params`: no `validate` line names it, it has no value, it has a control character or
 * is not valid in its character set, its validator refused it, or its validator threw.
 */
export type Rejection = "undeclared" | "empty" | "malformed" | "invalid" | "error";

export type NumberType = "int16" | "uint16" | "int32" | "uint32" | "float" | "double";
export type BigIntType = "int64" | "uint64";

export interface NumberOptions<T extends number | bigint> {
  min?: number | bigint;
  max?: number | bigint;
  /** Used if the value is absent or empty, but not if it is invalid. */
  default?: T;
}

export interface CookieOptions {
  /** By default "/". */
  path?: string;
  /** Shares the cookie with this domain and all beneath it. By default only the request's host gets it. */
  domain?: string;
  /** In seconds. 0 removes the cookie. */
  maxAge?: number;
  expires?: Date;
  /** By default true. */
  secure?: boolean;
  /** By default true. */
  httpOnly?: boolean;
  /** By default "lax". */
  sameSite?: "strict" | "lax" | "none";
  partitioned?: boolean;
}

/**
 * What hooks and validators leave for the handler. An application can give its entries types:
 *
 * @example
 * declare module "redoubt" {
 *   interface RequestState { user?: string }
 * }
 */
export interface RequestState {
  [name: string]: unknown;
}

/** A request. Its hooks, its validators and its handler all get the same object. */
export interface Request extends Content {
  /** In upper case. */
  readonly method: string;
  /** In lower case, without the port. */
  readonly host: string;
  /** Decoded and normalised, without the query. */
  readonly path: string;
  /** As sent, without the "?". */
  readonly query: string;
  /** The groups of a regular expression route. */
  readonly captures: readonly (string | undefined)[];
  /** "1.0", "1.1" or "2.0". */
  readonly httpVersion: string;
  /** The client's IP address, or the one that a trusted proxy gives for it. Undefined on a Unix socket. */
  readonly address: string | undefined;
  /** Whether the client spoke TLS, to this server or to a trusted proxy. */
  readonly secure: boolean;
  /** The certificate that the domain's `client_verify` accepted. Its `subject` says whose it is. */
  readonly clientCertificate: X509Certificate | undefined;
  /** By names in lower case. Repeated headers are joined. */
  readonly headers: Readonly<Record<string, string | undefined>>;
  readonly cookies: Readonly<Record<string, string | undefined>>;
  /** The first valid value of each parameter that the route declares with `validate`. */
  readonly params: Readonly<Record<string, string | undefined>>;
  /** The parameters that were sent but are not in `params`. */
  readonly rejected: Readonly<Record<string, Rejection | undefined>>;
  readonly state: RequestState;
  /** Aborted if the client goes away before it has been answered. */
  readonly signal: AbortSignal;

  /** The value of a header, whatever its case. Repeated headers are joined. */
  header(name: string): string | undefined;
  /** A header as a number. Gives 400 if it is absent, not decimal or out of range. */
  header(name: string, type: NumberType, options?: NumberOptions<number>): number;
  header(name: string, type: BigIntType, options?: NumberOptions<bigint>): bigint;

  /** One of `params` that has to be there. Gives 400, with the reason, if it is not. */
  param(name: string): string;
  /**
   * One of `params` as a number. Gives 400 if it is absent, rejected, not decimal or out of range.
   *
   * @example
   * const page = req.param("page", "uint16", { min: 1, default: 1 });
   */
  param(name: string, type: NumberType, options?: NumberOptions<number>): number;
  param(name: string, type: BigIntType, options?: NumberOptions<bigint>): bigint;
  /** Every valid value of a parameter that may be repeated. */
  paramList(name: string): readonly string[];

  /** The files of a multipart form, or those of one of its fields. They need no `validate` line. */
  files(name?: string): Promise<UploadedFile[]>;
  /** The parts of a multipart form as they come, not validated. Each can be read once, until the next is asked for. */
  parts(): AsyncIterable<Part>;

  /** Sets a header on whatever response the request gets, unless that has its own of this name. */
  setHeader(name: string, value: string | number | readonly string[]): void;
  /** Sets a cookie on whatever response the request gets. */
  setCookie(name: string, value: string, options?: CookieOptions): void;
}

export type Handler = (req: Request) => Result | Promise<Result>;

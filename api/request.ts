import type { Result } from "./reply.ts";

/** A request, as a handler sees it. */
export interface Request {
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
  /** The client's IP address; undefined on a Unix socket. */
  readonly address: string | undefined;
  /** Aborted if the client goes away before it has been answered. */
  readonly signal: AbortSignal;

  /** The value of a header, whatever its case. Repeated headers are joined. */
  header(name: string): string | undefined;
  bytes(): Promise<Buffer>;
  text(): Promise<string>;
}

export type Handler = (req: Request) => Result | Promise<Result>;

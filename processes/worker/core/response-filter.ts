import type { ContentCoding } from "./body-encoder.ts";
import type { HeaderList, StandardHeaders } from "./headers.ts";

const { STATUS_CODES } = process.getBuiltinModule("node:http");

const HTML: HeaderList = ["content-type", "text/html; charset=utf-8"];

export interface Page {
  headers: HeaderList;
  /** Never empty. */
  body: string | Uint8Array;
}

/** What a domain's `header`, `compress` and `error_page` lines do to one response. Routing implements it. */
export interface ResponseFilter {
  /** Without those that a rule removes. */
  readonly standardHeaders: StandardHeaders;
  /** What the body is to be compressed with. `headersFor` decides it. */
  readonly coding: ContentCoding | undefined;
  errorPage(status: number): Page | undefined;
  /** `length` is that of the body before compression. */
  headersFor(status: number, headers: HeaderList, length: number | undefined): HeaderList;
  /** The answer is a file, which is compressed in its own way. `path` is given if it is not the one asked for. */
  answersWithFile(path?: string): void;
}

/** For http_pretty_error. */
export function plainErrorPage(status: number): Page {
  const title = `${status} ${STATUS_CODES[status] ?? "Error"}`;
  const body = `<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>${title}</title><h1>${title}</h1></html>\n`;
  return { headers: HTML, body };
}

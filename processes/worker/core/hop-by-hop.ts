import { forEachEndToEnd } from "../../../base/hop-by-hop.ts";
import { appendHeader, type HeaderList } from "./headers.ts";

/** As `returnedHeaders`, for fields that a parser has validated. */
export function endToEndHeaders(fields: readonly string[]): HeaderList {
  const headers: string[] = [];
  forEachEndToEnd(fields, (name, value) => name !== "content-length" && headers.push(name, value));
  return headers;
}

/** What the client gets of the headers of an answer. Throws on a bad one. */
export function returnedHeaders(raw: readonly string[]): HeaderList {
  const headers: string[] = [];
  forEachEndToEnd(raw, (name, value) => appendHeader(headers, name, value));
  return headers;
}

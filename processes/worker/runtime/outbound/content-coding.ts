/** The codings that fetch undoes. If a list has any other, it undoes none. */
const DECODED = /^(?:\s*(?:(?:x-)?gzip|deflate|br|zstd)\s*(?:,|$))+$/i;

export function isDecodedByFetch(headers: Headers): boolean {
  return DECODED.test(headers.get("content-encoding") ?? "");
}

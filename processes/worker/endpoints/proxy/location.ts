import type { UpstreamAddress } from "../../../../settings/upstream-url.ts";
import { authorityOf, schemeOf } from "../../core/client.ts";
import type { Exchange } from "../../core/exchange.ts";
import { findHeader, type HeaderList } from "../../core/headers.ts";
import { encodePath } from "../../core/target.ts";

/** Rewrites a Location that names the upstream's own URL to the public one. */
export function withPublicLocation(
  headers: HeaderList,
  exchange: Exchange,
  prefix: string,
  { origin, path }: UpstreamAddress,
): HeaderList {
  if (findHeader(headers, "location") === undefined) return headers;
  const theirs = origin + (path ?? "/");
  return headers.map((value, index) => {
    if (index % 2 === 0 || headers[index - 1] !== "location" || !value.startsWith(theirs)) return value;
    const base = path === undefined ? "/" : encodePath(prefix);
    return `${schemeOf(exchange)}://${authorityOf(exchange)}${base}${value.slice(theirs.length)}`;
  });
}

import { isDecodedByFetch } from "../../runtime/outbound/content-coding.ts";
import type { HeaderEntries } from "./header-list.ts";

/** By its tag, because the first use of the global class loads all of undici. */
export function isResponse(value: unknown): value is Response {
  return (value as { [Symbol.toStringTag]?: string } | undefined)?.[Symbol.toStringTag] === "Response";
}

export function headersOfResponse({ headers, type }: Response): HeaderEntries {
  // One that came from fetch has a decoded body, but still the headers of the encoded one.
  const isDecoded = type !== "default" && isDecodedByFetch(headers);
  return [...headers].filter(([name]) => !isDecoded || (name !== "content-encoding" && name !== "content-length"));
}

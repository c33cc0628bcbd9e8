import type { AddressList } from "../../core/addresses.ts";
import type { Exchange } from "../../core/exchange.ts";

/** Answers 403 and returns true if the client is not listed. */
export function refusesAddress(exchange: Exchange, allowed: AddressList): boolean {
  if (allowed.has(exchange.address)) return false;
  exchange.reject(403, undefined, "the client's address is not in allow_from");
  return true;
}

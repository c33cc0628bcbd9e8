import type { Rule } from "../../../settings/model.ts";
import { compileRegex } from "../../../settings/regex.ts";
import type { Exchange } from "../core/exchange.ts";
import { headerList } from "../request/response/header-list.ts";
import { compileLocation } from "../request/response/location.ts";

/** Returns true if it has answered the request. */
export type CompiledRule = (exchange: Exchange) => boolean;

export function compileRule({ pattern, status, target }: Rule): CompiledRule {
  const regex = compileRegex(pattern);
  const locate = target === undefined ? undefined : compileLocation(target);
  return (exchange) => {
    if (!regex.test(exchange.path)) return false;
    const location = locate?.(regex.captures(exchange.path) ?? [], exchange.query, exchange.host);
    if (location !== undefined) exchange.respond(status, headerList([["location", location]]));
    else exchange.respond(locate ? 400 : status);
    return true;
  };
}

// Runs a hook or an authentication that may answer a request in place of its handler.
import { reply } from "../../../../api/reply.ts";
import type { Exchange } from "../../core/exchange.ts";
import { failWith } from "../../request/response/failure.ts";
import { send } from "./send.ts";

export interface Check {
  /** For the log. */
  readonly name: string;
  /** Undefined and true let the request go on, false is 403, and anything else is its response. */
  run(exchange: Exchange): unknown;
}

/** Resolves with whether the request may go on. If not, it is being answered. */
export async function passes(exchange: Exchange, check: Check): Promise<boolean> {
  const fail = (error: unknown): void => failWith(exchange, error, check.name);
  if (exchange.isFinished) return false;
  try {
    const verdict = await check.run(exchange);
    if (verdict === undefined || verdict === true) return !exchange.isFinished;
    send(exchange, verdict === false ? reply(403) : verdict)?.catch(fail);
  } catch (error) {
    fail(error);
  }
  return false;
}

import { RequestError } from "../../../api/request-error.ts";
import type { Exchange } from "../http/exchange.ts";
import { logError } from "../log/errors.ts";

/** Ends an exchange after a throw. The client's own mistakes and departures are not logged as errors. */
export function failWith(exchange: Exchange, error: unknown, culprit: string): void {
  if (error instanceof RequestError) {
    exchange.fail(error.status);
    return;
  }
  if ((error as Error | undefined)?.name === "AbortError" && exchange.signal.aborted) {
    exchange.abort();
    return;
  }
  logError(`${culprit} failed`, error, { method: exchange.method, path: exchange.path });
  exchange.fail(500);
}

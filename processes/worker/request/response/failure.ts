import { RequestError } from "../../../../api/request-error.ts";
import type { Exchange } from "../../core/exchange.ts";
import type { HeaderList } from "../../core/headers.ts";
import { logError } from "../../core/log-error.ts";
import { logRefusal } from "../../core/refusals.ts";
import { showFailure } from "./failure-page.ts";

/** The message may quote the client. */
const EXPLANATION: HeaderList = ["content-type", "text/plain; charset=utf-8", "x-content-type-options", "nosniff"];

/** Ends an exchange after a throw. A RequestError or a disconnect is not logged as an error. `culprit` names what threw. */
export function failWith(exchange: Exchange, error: unknown, culprit: string): void {
  // These would describe the body that was meant, and let a cache keep the error in its place.
  exchange.addedHeaders = withoutContentHeaders(exchange.addedHeaders);
  if (error instanceof RequestError) {
    // A limit has been reached: a form's, or that of a queue of tasks or queries.
    if (error.status === 413 || error.status === 503) logRefusal(exchange, error.status, error.message);
    const isExplained = exchange.status === 0 && error.status < 500 && error.message !== "";
    if (isExplained) exchange.respond(error.status, EXPLANATION, `${error.message}\n`);
    else exchange.fail(error.status);
  } else if (isDisconnect(exchange, error)) {
    exchange.abort();
  } else {
    logFailure(exchange, error, culprit);
    if (exchange.status === 0 && exchange.service.settings.debugging?.showsErrors)
      showFailure(exchange, error, culprit);
    else exchange.fail(500);
  }
}

export function logFailure(exchange: Exchange, error: unknown, culprit: string): void {
  if (isDisconnect(exchange, error)) return;
  logError(`${culprit} failed`, error, { method: exchange.method, path: exchange.path });
}

function isDisconnect(exchange: Exchange, error: unknown): boolean {
  return (error as Error | undefined)?.name === "AbortError" && exchange.signal.aborted;
}

function withoutContentHeaders(headers: HeaderList): HeaderList {
  const describesContent = /^(?:content-(?!security-)|cache-control$|expires$|etag$|last-modified$)/;
  return headers.filter((_, index) => !describesContent.test(headers[index - (index % 2)] as string));
}

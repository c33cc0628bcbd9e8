// Says in the server's log why a request was refused. Its status alone would not tell an operator what to change.
import { log, ThrottledLog } from "../../../base/log.ts";
import type { Exchange } from "./exchange.ts";

const MAX_LOGGED_PATH = 200;

/** For the statuses that the server gives before a request is routed. */
const REASONS: Record<number, string> = {
  400: "the request is malformed",
  403: "the connection has no client certificate for this domain",
  404: "no domain matches the request's host",
  408: "the request's head took longer than http_header_timeout",
  413: "the request's body is larger than http_body_max",
  414: "the request's target is too long",
  421: "the request's host does not belong to the connection's server name",
  429: "the client is over a rate_limit",
  431: "the request's head is larger than http_header_max",
  501: "the request has a transfer coding other than chunked",
  503: "the worker has reached http_request_limit",
  505: "the request's version of HTTP is not supported",
};

const refusals = new ThrottledLog("refused requests", log.info);

/** Call it before answering. What varies between clients stays out of the message, so that repeats become a count. */
export function logRefusal(exchange: Exchange, status: number, reason?: string): void {
  if (status < 400 || exchange.isFinished) return;
  const { address, method, host, target, body } = exchange;
  const outcome = exchange.status === 0 ? `answered ${status}` : "broke a response off";
  const path = target.slice(0, MAX_LOGGED_PATH).split("?", 1)[0];
  refusals.write(`${outcome}: ${reason ?? body?.error?.message ?? REASONS[status]}`, { address, method, host, path });
}

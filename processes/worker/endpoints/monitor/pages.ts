// The endpoints of the metrics, health and readiness directives. A worker serves them, so that the parent
// reads no client's bytes.
import type { Channel } from "../../../../ipc/channel.ts";
import type { MonitorPage } from "../../../../settings/model.ts";
import type { Endpoint, Exchange } from "../../core/exchange.ts";
import { failWith } from "../../request/response/failure.ts";

const TEXT = ["content-type", "text/plain; charset=utf-8", "cache-control", "no-store"];
const PROMETHEUS = ["content-type", "text/plain; version=0.0.4; charset=utf-8", "cache-control", "no-store"];

/** Requests that overlap share one message to the parent, so that clients cannot flood it. */
function fromParent<T>(ask: () => Promise<T>, answer: (exchange: Exchange, value: T) => void): Endpoint {
  let pending: Promise<T> | undefined;
  return (exchange) => {
    pending ??= ask().finally(() => {
      pending = undefined;
    });
    pending.then((value) => answer(exchange, value)).catch((error) => failWith(exchange, error, "the server"));
  };
}

export type MonitorPages = Record<MonitorPage, Endpoint>;

export function createMonitorPages(parent: Channel): MonitorPages {
  return {
    health: (exchange) => exchange.respond(200, TEXT, "ok\n"),
    metrics: fromParent(
      () => parent.ask("metrics", undefined),
      (exchange, text) => exchange.respond(200, PROMETHEUS, text),
    ),
    readiness: fromParent(
      () => parent.ask("readiness", undefined),
      (exchange, obstacles) =>
        exchange.respond(obstacles.length > 0 ? 503 : 200, TEXT, `${obstacles.join("\n") || "ready"}\n`),
    ),
  };
}

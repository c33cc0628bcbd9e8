import type { ServerEvent } from "../../../../api/event-stream.ts";
import { toJson } from "../../../../api/to-json.ts";
import type { Exchange } from "../../core/exchange.ts";
import { type HeaderList, mergeHeaders } from "../../core/headers.ts";
import { drain, type Source } from "./source.ts";

/** x-accel-buffering keeps an nginx in front from buffering events. */
const HEADERS: HeaderList = [
  "content-type",
  "text/event-stream",
  "cache-control",
  "no-store",
  "x-accel-buffering",
  "no",
];
const COMMENT = ":\n\n";

export async function sendEvents(
  exchange: Exchange,
  status: number,
  headers: HeaderList,
  source: Source,
  heartbeat: number,
): Promise<void> {
  if (!exchange.begin(status, mergeHeaders(HEADERS, headers))) return;
  // Some clients show nothing of a response until its body has begun.
  exchange.write(COMMENT);

  // The source sees an ordinary disconnect, and the client reconnects to another worker.
  const dismiss = (): void => {
    exchange.clientLeft();
    exchange.end();
  };
  if (exchange.connection.isRetiring) return dismiss();
  exchange.onFinish(exchange.connection.onRetire(dismiss));

  // A large event goes out in pieces, and a comment must not fall between two.
  let isIdle = false;
  const timer = setInterval(() => isIdle && exchange.write(COMMENT), heartbeat);
  exchange.onFinish(() => clearInterval(timer));
  const next = async (): Promise<Partial<IteratorResult<unknown>>> => {
    isIdle = true;
    const result = await source.next();
    isIdle = false;
    return result;
  };
  await drain(exchange, { next }, formatEvent);
}

function formatEvent(item: unknown): string {
  const { data, event, id, retry }: ServerEvent = typeof item === "string" ? { data: item } : Object(item);
  if (data === undefined && id === undefined && retry === undefined) {
    throw new TypeError("an event must be a string, or an object with data, id or retry");
  }
  if (retry !== undefined && !(Number.isSafeInteger(retry) && retry >= 0)) {
    throw new TypeError(`an event's retry must be a number of milliseconds, not ${retry}`);
  }
  const lines = data === undefined ? [] : (typeof data === "string" ? data : toJson(data)).split(/\r\n?|\n/);
  const fields = [field("event", event), field("id", id), field("retry", retry)];
  return `${fields.join("")}${lines.map((line) => `data: ${line}\n`).join("")}\n`;
}

function field(name: string, value: string | number | undefined): string {
  if (value === undefined) return "";
  if (/[\r\n\0]/.test(String(value))) throw new TypeError(`an event's ${name} cannot hold a line break or NUL`);
  return `${name}: ${value}\n`;
}

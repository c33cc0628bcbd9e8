import type { Exchange } from "../../core/exchange.ts";
import type { HeaderList } from "../../core/headers.ts";

const { STATUS_CODES } = process.getBuiltinModule("node:http");

// Two caches on the hot path: consecutive responses often have the same head.
let last: { standard: string; status: number; headers: HeaderList; closing: boolean; text: string } | undefined;
let lastSized = { head: "", length: 0, text: "" };

function isSame(one: HeaderList, other: HeaderList): boolean {
  return one === other || (one.length === other.length && one.every((text, index) => text === other[index]));
}

/** A response's head, up to the headers that frame its body. */
export function responseHead(exchange: Exchange, headers: HeaderList, closing: boolean): string {
  const { service, status, standardHeaders } = exchange;
  const standard = standardHeaders.text;
  if (
    last?.status === status &&
    last.closing === closing &&
    last.standard === standard &&
    isSame(last.headers, headers)
  ) {
    return last.text;
  }
  const timeout = Math.floor(service.http.keepAliveTime / 1000);
  const lines = [
    `HTTP/1.1 ${status} ${STATUS_CODES[status] ?? ""}\r\n`,
    standardHeaders.textFor(headers),
    closing ? "connection: close\r\n" : `connection: keep-alive\r\nkeep-alive: timeout=${timeout}\r\n`,
  ];
  for (let index = 0; index < headers.length; index += 2) {
    if (headers[index] !== "connection") lines.push(`${headers[index]}: ${headers[index + 1]}\r\n`);
  }
  last = { standard, status, headers, closing, text: lines.join("") };
  return last.text;
}

/** Completes a head. Reusing the last string saves flattening it again for the pump. */
export function withLength(head: string, length: number): string {
  if (lastSized.length !== length || lastSized.head !== head) {
    lastSized = { head, length, text: `${head}content-length: ${length}\r\n\r\n` };
  }
  return lastSized.text;
}

export function headerLines(headers: HeaderList): string {
  let lines = "";
  for (let index = 0; index < headers.length; index += 2) lines += `${headers[index]}: ${headers[index + 1]}\r\n`;
  return lines;
}

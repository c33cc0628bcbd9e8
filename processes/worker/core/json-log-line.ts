import { isUtf8 } from "node:buffer";
import type { Exchange } from "./exchange.ts";

const NOT_ASCII = /[^\x20-\x7e]/g;

/** Takes bytes as Latin-1, and reads them as UTF-8 if they are that. */
function textOf(latin1: string | undefined): string | undefined {
  if (!latin1 || latin1.search(NOT_ASCII) < 0) return latin1;
  const bytes = Buffer.from(latin1, "latin1");
  return isUtf8(bytes) ? bytes.toString() : latin1;
}

function escaped(character: string): string {
  return `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;
}

/** A finished exchange as JSON in printable ASCII. It is given the body's size later, since that may not be known yet. */
export function jsonLogLine(exchange: Exchange, commonName: string | undefined): (bytes: number) => string {
  const fields = {
    time: Date.now(),
    address: exchange.address,
    host: exchange.host || undefined,
    method: exchange.method,
    // A query often holds a token.
    path: textOf(exchange.target.split("?", 1)[0]),
    version: exchange.version,
    status: exchange.status,
    bytes: 0,
    durationMs: Math.round((performance.now() - exchange.startedAt) * 1000) / 1000,
    upstream: exchange.upstream,
    minion: exchange.node,
    user: textOf(exchange.user),
    clientName: commonName,
    referer: textOf(exchange.header("referer")),
    userAgent: textOf(exchange.header("user-agent")),
  };
  return (bytes) => {
    fields.bytes = bytes;
    return JSON.stringify(fields).replace(NOT_ASCII, escaped);
  };
}

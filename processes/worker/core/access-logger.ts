import type { RingWriter } from "../../../ipc/ring.ts";
import type { Settings } from "../../../settings/model.ts";
import { accessLogPaths } from "../../../settings/queries.ts";
import { clientCertificateOf } from "./client.ts";
import { LARGE_OUTPUT } from "./client-connection.ts";
import type { Exchange } from "./exchange.ts";
import { jsonLogLine } from "./json-log-line.ts";

const UNSAFE = /[^\x20\x21\x23-\x5b\x5d-\x7e]/;
const EVERY_UNSAFE = new RegExp(UNSAFE, "g");

function hexOf(byte: string): string {
  return `\\x${byte.charCodeAt(0).toString(16).toUpperCase().padStart(2, "0")}`;
}

/** Takes Latin-1 text. Quotes, backslashes and all but printable ASCII become \xHH. */
function escaped(text: string | undefined): string {
  if (!text) return "-";
  return UNSAFE.test(text) ? text.replace(EVERY_UNSAFE, hexOf) : text;
}

/** For a field with no quotes round it, so its spaces are escaped too. */
function unquoted(text: string | undefined): string {
  return text ? escaped(Buffer.from(text).toString("latin1")).replaceAll(" ", hexOf) : "-";
}

/** As in 20/Dec/2026:14:03:59 +0100. */
function localTime(date: Date): string {
  const [, month, day, year, time, zone = ""] = date.toString().split(" ");
  return `${day}/${month}/${year}:${time} ${zone.slice("GMT".length)}`;
}

/** Writes a line into the ring for each answered request. */
export class AccessLogger {
  readonly #ring: RingWriter;
  readonly #logNumbers: Map<string, number>;
  readonly #isJson: boolean;
  readonly #commonNames = new WeakMap<object, string>();
  #second = 0;
  #time = "";

  constructor(settings: Settings, ring: RingWriter) {
    this.#ring = ring;
    this.#isJson = settings.http.accessLogFormat === "json";
    this.#logNumbers = new Map(accessLogPaths(settings).map((path, index) => [path, index]));
  }

  /** For a response that its client may have whole before `write` is called, so that the line survives the worker. */
  draft(logPath: string, exchange: Exchange): void {
    const log = this.#logNumbers.get(logPath) as number;
    exchange.logDraft = this.#ring.draft(log, this.#lineOf(exchange)(exchange.bytesSent));
  }

  write(logPath: string, exchange: Exchange): void {
    const log = this.#logNumbers.get(logPath) as number;
    const lineFor = this.#lineOf(exchange);
    const { bytesSent, logDraft } = exchange;
    if (bytesSent <= LARGE_OUTPUT) return this.#ring.write(log, lineFor(bytesSent), logDraft);
    // Megabytes of a response may still be waiting when it has been written, and its client may leave without them.
    const draft = logDraft ?? this.#ring.draft(log, lineFor(bytesSent));
    exchange.whenSent((bytes) => this.#ring.write(log, lineFor(bytes), draft));
  }

  #lineOf(exchange: Exchange): (bytes: number) => string {
    return this.#isJson ? jsonLogLine(exchange, this.#commonNameOf(exchange)) : this.#koreLine(exchange);
  }

  #koreLine(exchange: Exchange): (bytes: number) => string {
    const { target } = exchange;
    const mark = target.indexOf("?");
    const request = `${escaped(exchange.method)} ${escaped(mark < 0 ? target : target.slice(0, mark))} HTTP/${exchange.version}`;
    const client = `${escaped(exchange.address)} ${escaped(exchange.node)} ${unquoted(this.#commonNameOf(exchange))}`;
    const origin = `"${escaped(exchange.header("referer"))}" "${escaped(exchange.header("user-agent"))}"`;
    const start = `${client} [${this.#now()}] "${request}" ${exchange.status}`;
    return (bytes) => `${start} ${bytes} ${origin}`;
  }

  #now(): string {
    const second = Math.floor(Date.now() / 1000);
    if (second !== this.#second) {
      this.#second = second;
      this.#time = localTime(new Date(second * 1000));
    }
    return this.#time;
  }

  #commonNameOf(exchange: Exchange): string | undefined {
    const certificate = clientCertificateOf(exchange);
    if (!certificate) return undefined;
    return this.#commonNames.getOrInsertComputed(
      certificate,
      () => [certificate.toLegacyObject().subject.CN].flat()[0] ?? "",
    );
  }
}

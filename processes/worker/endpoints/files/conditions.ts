// Conditional requests, in the order of RFC 9110, section 13.2.2. Only for GET and HEAD.
import type { Exchange } from "../../core/exchange.ts";

export interface Validators {
  etag: string;
  lastModified: string;
}

const ENTITY_TAG = /(?:W\/)?"[^"]*"/g;
/** The preferred form and RFC 850's. Date.parse alone would make a date of almost anything. */
const DATE_IN_GMT = /^[A-Z][a-z]{2,8}, \d\d[ -][A-Z][a-z]{2}[ -]\d\d(\d\d)? \d\d:\d\d:\d\d GMT$/;
const ASCTIME_DATE = /^[A-Z][a-z]{2} [A-Z][a-z]{2} [ \d]\d \d\d:\d\d:\d\d \d{4}$/;

/** The status to send in place of the content, if any. */
export function checkPreconditions(exchange: Exchange, { etag, lastModified }: Validators): 304 | 412 | undefined {
  const match = exchange.header("if-match");
  if (match === undefined) {
    const date = exchange.header("if-unmodified-since");
    if (date !== undefined && timeOf(lastModified) > timeOf(date)) return 412;
  } else if (!listsTag(match, etag, matchesStrongly)) return 412;

  const noneMatch = exchange.header("if-none-match");
  if (noneMatch !== undefined) return listsTag(noneMatch, etag, matchesWeakly) ? 304 : undefined;
  const date = exchange.header("if-modified-since");
  return date !== undefined && timeOf(lastModified) <= timeOf(date) ? 304 : undefined;
}

/** Evaluates If-Range: true if there is none, or it names this version. */
export function mayResume(exchange: Exchange, { etag, lastModified }: Validators): boolean {
  const validator = exchange.header("if-range");
  return validator === undefined || matchesStrongly(validator, etag) || timeOf(validator) === timeOf(lastModified);
}

function listsTag(list: string, etag: string, matches: (one: string, other: string) => boolean): boolean {
  return list === "*" || (list.match(ENTITY_TAG) ?? []).some((candidate) => matches(candidate, etag));
}

function matchesStrongly(one: string, other: string): boolean {
  return one === other && !one.startsWith("W/");
}

function matchesWeakly(one: string, other: string): boolean {
  return one.replace(/^W\//, "") === other.replace(/^W\//, "");
}

/** NaN for anything but an HTTP date, so that every comparison with it fails. */
function timeOf(date: string): number {
  if (ASCTIME_DATE.test(date)) return Date.parse(`${date} GMT`);
  return DATE_IN_GMT.test(date) ? Date.parse(date) : Number.NaN;
}

// As much of RFC 1035 as it takes to read one question and to answer it.
import { isIPv4 } from "node:net";
import { hostNameOf } from "../../../sandbox/peer-list.ts";

const HEADER_BYTES = 12;
const INTERNET = 1;
const MAX_MESSAGE = 0xffff;
/** A response, to a query that asked for recursion and got it. */
const RESPONSE_FLAGS = 0x8180;
const QUESTION_POINTER = 0xc000 | HEADER_BYTES;

export const Rcode = { success: 0, serverFailure: 2, noSuchName: 3, notImplemented: 4 };

export interface Query {
  id: number;
  /** Undefined if it is no host name. */
  name: string | undefined;
  type: number;
  /** As it was sent, since a client may check the case of its letters. */
  question: Buffer;
}

export interface ResourceRecord {
  data: Buffer;
  ttl?: number;
}

/** Undefined unless it is a standard query with one question. Whatever follows the question is ignored. */
export function parseQuery(message: Buffer): Query | undefined {
  if (message.length < HEADER_BYTES || message.readUInt8(2) >> 3 !== 0 || message.readUInt16BE(4) !== 1) {
    return undefined;
  }
  const labels: string[] = [];
  let at = HEADER_BYTES;
  for (let length = message[at++]; length !== 0; length = message[at++]) {
    if (length === undefined || length > 63) return undefined;
    labels.push(message.toString("latin1", at, at + length));
    at += length;
  }
  if (at + 4 > message.length || message.readUInt16BE(at + 2) !== INTERNET) return undefined;
  return {
    id: message.readUInt16BE(0),
    name: labels.some((label) => label.includes(".")) ? undefined : hostNameOf(labels.join(".")),
    type: message.readUInt16BE(at),
    question: message.subarray(HEADER_BYTES, at + 4),
  };
}

/** With its length ahead of it, as on a stream. */
export function encodeResponse(query: Query, rcode: number, records: readonly ResourceRecord[] = []): Buffer {
  const answers = records.flatMap(({ data, ttl = 0 }) => [
    words(QUESTION_POINTER, query.type, INTERNET, ttl >>> 16, ttl, data.length),
    data,
  ]);
  const header = words(query.id, RESPONSE_FLAGS | rcode, 1, records.length, 0, 0);
  const message = Buffer.concat([header, query.question, ...answers]);
  if (message.length > MAX_MESSAGE) return encodeResponse(query, Rcode.serverFailure);
  return Buffer.concat([words(message.length), message]);
}

export function words(...values: number[]): Buffer {
  return Buffer.from(values.flatMap((value) => [value >> 8, value]));
}

/** Each behind its length. */
export function encodeStrings(texts: readonly string[]): Buffer {
  return Buffer.from(texts.map((text) => String.fromCharCode(text.length) + text).join(""), "latin1");
}

export function encodeName(name: string): Buffer {
  return encodeStrings([...name.split(".").filter(Boolean), ""]);
}

export function encodeAddress(address: string): Buffer {
  if (isIPv4(address)) return Buffer.from(address.split(".").map(Number));
  // A URL spells every group in hexadecimal.
  const halves = new URL(`http://[${address}]`).hostname.split("::");
  const [head = [], tail = []] = halves.map((half) => half.match(/\w+/g)?.map((group) => Number(`0x${group}`)) ?? []);
  return words(...head, ...new Array<number>(8 - head.length - tail.length).fill(0), ...tail);
}

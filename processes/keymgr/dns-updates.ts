// The only DNS messages that keymgr signs: an update (RFC 2136) that adds or removes one TXT record. Keymgr writes
// every byte of it, and parses no DNS.
import { createHmac, randomInt, timingSafeEqual } from "node:crypto";
import type { Answer, Body } from "../../ipc/messages.ts";
import type { TsigKey } from "./tsig-key.ts";

const UPDATE = 5 << 11;
const Type = { soa: 6, txt: 16, tsig: 250 };
const Class = { internet: 1, none: 254, any: 255 };
/** In seconds. Short, so that no resolver keeps one proof until the CA asks for the next. */
const TTL = 5;
/** How many seconds the two clocks may differ by, as RFC 8945 §10 recommends. */
const FUDGE = 300;

export interface TxtChange {
  zone: string;
  record: string;
  value: string;
  action: "add" | "remove";
}

/** Throws unless the record lies in the zone. */
export function signUpdate({ zone, record, value, action }: TxtChange, key: TsigKey): Answer<"signDnsUpdate"> {
  if (record !== zone && !record.endsWith(`.${zone}`)) throw new Error("an update of a zone that the record is not in");
  const id = randomInt(2 ** 16);
  const header = (additional: number): Buffer => shorts(id, UPDATE, 1, 0, 1, additional);
  // RFC 2136 §2.5.4: class NONE removes this value alone. A name and its wildcard have two in one record.
  const fields = action === "add" ? shorts(Type.txt, Class.internet, 0, TTL) : shorts(Type.txt, Class.none, 0, 0);
  const change = [wireName(record), fields, sized(characterString(value))];
  const sections = [wireName(zone), shorts(Type.soa, Class.internet), ...change];

  const times = Buffer.concat([Buffer.alloc(6), shorts(FUDGE)]);
  times.writeUIntBE(Math.floor(Date.now() / 1000), 0, 6);
  const noError = shorts(0, 0);
  const mac = macOf(key, [header(0), ...sections], [times, noError]);
  const data = Buffer.concat([wireName(key.algorithm), times, sized(mac), shorts(id), noError]);
  const tsig = [wireName(key.name), shorts(Type.tsig, Class.any, 0, 0), sized(data)];
  return {
    message: Buffer.concat([header(1), ...sections, ...tsig]).toString("base64"),
    mac: mac.toString("base64"),
    value,
  };
}

/** RFC 8945 §5.4. It answers only yes or no, so it signs nothing for the asker. */
export function isAuthentic({ requestMac, message, variables, mac }: Body<"verifyDnsAnswer">, key: TsigKey): boolean {
  const decode = (text: string): Buffer => Buffer.from(text, "base64");
  const expected = macOf(key, [sized(decode(requestMac)), decode(message)], [decode(variables)]);
  return decode(mac).length === expected.length && timingSafeEqual(decode(mac), expected);
}

/** RFC 8945 §4.3. `variables` are those from the time on. */
function macOf({ name, algorithm, secret }: TsigKey, message: Buffer[], variables: Buffer[]): Buffer {
  const input = Buffer.concat([...message, wireName(name), shorts(Class.any, 0, 0), wireName(algorithm), ...variables]);
  return createHmac(algorithm.replace("hmac-", ""), secret).update(input).digest();
}

function shorts(...values: number[]): Buffer {
  return Buffer.from(values.flatMap((value) => [value >> 8, value & 0xff]));
}

function sized(bytes: Buffer): Buffer {
  return Buffer.concat([shorts(bytes.length), bytes]);
}

function characterString(text: string): Buffer {
  return Buffer.concat([Buffer.of(text.length), Buffer.from(text, "latin1")]);
}

function wireName(name: string): Buffer {
  return Buffer.concat([...name.split("."), ""].map(characterString));
}

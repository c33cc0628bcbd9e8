// How other servers and frameworks may read a path. One that is passed on as sent must mean the same to all of them.
import { unescape as decodeAscii } from "node:querystring";

/** Bounds the work that one path can cause. A reading costs its length, and more for being one. */
const MAX_COST = 64 * 1024;
const COST_OF_READING = 256;

/** Windows ignores the spaces and any further dots. */
const DOT_SEGMENT = /\/\.[.\s]*(?:\/|$)/;
/** What `new URL(path, base)` takes for a host. */
const AUTHORITY = /^[/\\]{2,}[^/\\]*/;

/** Leaves what is no escape, as lenient decoders do. */
function decode(text: string): string {
  return text.replace(/[ -~]+/g, (ascii) => decodeAscii(ascii));
}

/** Decodes all but the escapes that `kept` matches. */
function decoding(kept?: RegExp): (path: string) => string {
  return (path) => (path.includes("%") ? decode(kept ? path.replace(kept, "%25$1") : path) : path);
}

/** Rules are written decoded, so even the reading that decodes nothing has what a path can hold only as an escape. */
const undecoded = decoding(/%(2[13-9a-f]|3[\dabdf]|[46][\da-f]|5[\da-df]|7[\dae])/gi);

/** A reading is any number of these, in any order. */
const STEPS: ((path: string) => string)[] = [
  decoding(),
  decoding(/%(2f)/gi),
  decoding(/%(2f|5c|25)/gi),
  // As decodeURI does.
  decoding(/%(2[346bcf]|3[abdf]|40)/gi),
  (path) => path.replace(/%u([\da-f]{4})/gi, (_, code) => String.fromCharCode(Number.parseInt(code, 16))),
  (path) => path.replaceAll("+", " "),
  (path) => path.replaceAll("\\", "/"),
  (path) => path.replace(/\/{2,}/g, "/"),
  (path) => path.replace(/;[^/]*/g, ""),
  (path) => path.replace(/;.*/s, ""),
  // What has been decoded is parsed again, or is handed to C.
  (path) => path.replace(/[?#\0].*/s, ""),
  (path) => path.replace(/[\t\r\n]/g, ""),
  (path) => path.replace(/(?<!\s)\s+(?=\/|$)/g, ""),
  (path) => path.replace(/(?<![.\s])[.\s]+(?=\/|$)/g, ""),
  (path) => path.normalize("NFKC"),
];

/**
 * Every reading of `prefix + rest`, which are as sent and of which `rest` starts with a slash. Case and a final slash are
 * left to the caller. Undefined if a reading has a dot segment, or if there are too many to tell.
 */
export function readingsOf(prefix: string, rest: string): Set<string> | undefined {
  const readings = new Set<string>();
  let cost = 0;
  // The receiver may get the rest alone, which matters only if that could come to start with two slashes.
  for (const head of prefix === "" || /^\/\w/.test(rest) ? [""] : ["", undecoded(prefix)]) {
    const found = new Set([undecoded(head === "" ? prefix + rest : rest)]);
    for (const path of found) {
      cost += path.length + COST_OF_READING;
      if (cost > MAX_COST || DOT_SEGMENT.test(path)) return undefined;
      readings.add(head + path);
      for (const step of STEPS) found.add(step(path));
      found.add(path.replace(AUTHORITY, "") || "/");
    }
  }
  return readings;
}

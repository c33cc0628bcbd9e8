// The header of HAProxy's PROXY protocol, in version 1 (text) and version 2 (binary).
import { isIP } from "node:net";
import type { SocketAddress } from "../../../../native/index.ts";
import { normaliseAddress } from "../../core/addresses.ts";

const TEXT_START = Buffer.from("PROXY ");
const TEXT = /^PROXY (?:UNKNOWN(?: .*)?|TCP([46]) (\S+) (\S+) (\d{1,5}) \d{1,5})\r\n$/;
const MAX_TEXT = 107;
const SIGNATURE = Buffer.from("\r\n\r\n\0\r\nQUIT\n");
/** The signature, the version and command, the family and transport, and the length of the rest. */
const FIXED_SIZE = 16;
const LOCAL = 0x20;
const PROXY = 0x21;
/** TCP over IPv4 and over IPv6. */
const ADDRESS_SIZES = new Map([
  [0x11, 4],
  [0x21, 16],
]);
/** No family, and a Unix stream. */
const WITHOUT_ADDRESS = [0x00, 0x31];

/** `wanted` more bytes are sure to belong to the header. Without a client, the connection is the proxy's own. */
export interface ProxyHeader {
  wanted: number;
  client?: SocketAddress;
}

/** Takes what has arrived so far. Throws if that is not the start of a header. */
export function parseProxyHeader(bytes: Buffer): ProxyHeader {
  const startsLike = (start: Buffer): boolean =>
    bytes.subarray(0, start.length).equals(start.subarray(0, bytes.length));
  if (startsLike(TEXT_START)) return parseText(bytes.toString("latin1"));
  if (startsLike(SIGNATURE)) return parseBinary(bytes);
  throw new Error("it sent no PROXY header");
}

function parseText(text: string): ProxyHeader {
  if (!text.includes("\n") && text.length < MAX_TEXT) {
    return { wanted: Math.max("PROXY UNKNOWN\r\n".length - text.length, text.endsWith("\r") ? 1 : 2) };
  }
  const [whole, family, source = "", destination = "", port] = TEXT.exec(text) ?? [];
  if (whole && !family) return { wanted: 0 };
  const address = normaliseAddress(source);
  const isOfFamily = [source, destination].every((each) => isIP(each) === Number(family));
  if (!address || !isOfFamily || Number(port) > 65535) throw malformed();
  return { wanted: 0, client: { address, port: Number(port) } };
}

function parseBinary(bytes: Buffer): ProxyHeader {
  if (bytes.length < FIXED_SIZE) return { wanted: FIXED_SIZE - bytes.length };
  const command = bytes.readUInt8(12);
  const family = bytes.readUInt8(13);
  const rest = bytes.subarray(FIXED_SIZE);
  const wanted = bytes.readUInt16BE(14) - rest.length;
  if (command !== LOCAL && command !== PROXY) throw malformed();
  if (wanted > 0 || command === LOCAL || WITHOUT_ADDRESS.includes(family)) return { wanted };

  const size = ADDRESS_SIZES.get(family);
  if (!size || rest.length < 2 * size + 4) throw malformed();
  const source = rest.subarray(0, size);
  const written = size === 4 ? source.join(".") : source.toString("hex").replace(/.{4}(?=.)/g, "$&:");
  return { wanted: 0, client: { address: normaliseAddress(written) as string, port: rest.readUInt16BE(2 * size) } };
}

function malformed(): Error {
  return new Error("its PROXY header is malformed");
}

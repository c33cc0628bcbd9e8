// Turns a configuration file into text, however an editor saved it.
import { isUtf8 } from "node:buffer";

/** Stands for a byte that is not UTF-8. Its code page cannot be known, which matters only outside a comment. */
export const UNREADABLE = "\ufffd";

const LATIN1_NO_BREAK_SPACE = "\xa0";
const DOS_END_OF_FILE = "\x1a";

export function decodeText(bytes: Buffer): string {
  const encoding = utf16Of(bytes);
  const text = encoding ? new TextDecoder(encoding).decode(bytes) : decodeUtf8(bytes);
  return text.endsWith(DOS_END_OF_FILE) ? text.slice(0, -1) : text;
}

/** Without a byte-order mark, UTF-16 shows in the zero that goes with each ASCII character. */
function utf16Of(bytes: Buffer): "utf-16le" | "utf-16be" | undefined {
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return "utf-16le";
  if (bytes[0] === 0xfe && bytes[1] === 0xff) return "utf-16be";
  if (!bytes.includes(0)) return undefined;
  const zerosAt = (parity: number): number => bytes.filter((byte, index) => byte === 0 && index % 2 === parity).length;
  const surplus = zerosAt(1) - zerosAt(0);
  if (Math.abs(surplus) <= bytes.length / 32) return undefined;
  return surplus > 0 ? "utf-16le" : "utf-16be";
}

/** Judges each run of high bytes by itself, because files get edited in several encodings. */
function decodeUtf8(bytes: Buffer): string {
  return bytes.toString("latin1").replace(/[\x80-\xff]+/g, (run) => {
    const encoded = Buffer.from(run, "latin1");
    if (isUtf8(encoded)) return encoded.toString();
    return run.replace(/./g, (byte) => (byte === LATIN1_NO_BREAK_SPACE ? byte : UNREADABLE));
  });
}

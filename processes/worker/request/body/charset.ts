// Turns a client's bytes into text. Character sets have the names and the meanings that browsers give them.
import { isUtf8 } from "node:buffer";

/** The field in which a browser names the character set of a form. */
export const CHARSET_FIELD = "_charset_";

const ESCAPE = 0x1b;

/** Undefined stands for UTF-8, which is also the best guess for a name that is unknown. */
function encodingOf(bytes: Buffer, charset: string | undefined): string | undefined {
  // Clients that say ASCII by default send UTF-8 all the same.
  if (!charset || /^utf-?8$/i.test(charset) || (/ascii$/i.test(charset) && isUtf8(bytes))) return undefined;
  // Java's UTF-16 is big-endian, and says so in its first two bytes.
  if (/^utf-16$/i.test(charset) && bytes[0] === 0xfe && bytes[1] === 0xff) return "utf-16be";
  try {
    return new TextDecoder(charset).encoding;
  } catch {
    return undefined;
  }
}

/** What is not valid becomes U+FFFD. */
export function decodeText(bytes: Buffer, charset: string | undefined): string {
  const encoding = encodingOf(bytes, charset);
  return encoding ? new TextDecoder(encoding).decode(bytes) : bytes.toString();
}

/** Undefined if the bytes are not valid. */
export function decodeStrictly(bytes: Buffer, charset: string | undefined): string | undefined {
  const encoding = encodingOf(bytes, charset);
  if (!encoding) return isUtf8(bytes) ? bytes.toString() : undefined;
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    return undefined;
  }
}

/** For the name of a field or a file, of which nothing says for certain how it is written. */
export function decodeName(bytes: Buffer, likelyCharset: string | undefined): string {
  // ISO-2022-JP is valid UTF-8, but for its escapes.
  if (isUtf8(bytes) && !bytes.includes(ESCAPE)) return bytes.toString();
  return decodeStrictly(bytes, likelyCharset) ?? decodeText(bytes, "windows-1252");
}

// Undoes a part's content-transfer-encoding as its bytes arrive. Browsers use none, but mail libraries and some SDKs do.
import { decodeBytes, malformedForm } from "./part-head.ts";

/** All text here is Latin-1, in which each character stands for a byte. */
interface Encoding {
  /** Cuts off the end that cannot be decoded until more has come. */
  split(text: string): [ready: string, waiting: string];
  decode(text: string): Buffer;
}

/** Some clients put a character set here. */
const UNENCODED = /^(?:|[78]-?bit|binary|identity|utf-?8)$/;
/** A line of quoted-printable has 76 characters, and one of any mail at most 998. */
const MAX_WAITING = 1000;

const base64: Encoding = {
  split(text): [string, string] {
    const compact = text.replace(/[ \t\r\n]+/g, "");
    const end = compact.length - (compact.length % 4);
    return [compact.slice(0, end), compact.slice(end)];
  },
  // An encoder that works piece by piece pads each piece, and some do not pad at all.
  decode(text): Buffer {
    const pieces = text.split(/(?<==)(?!=)/);
    const isValid = (piece: string): boolean => {
      const [whole, digits = "", padding] = /^([\w+/-]*)(={0,2})$/.exec(piece) ?? [];
      return whole !== undefined && digits.length % 4 !== 1 && (!padding || piece.length % 4 === 0);
    };
    if (!pieces.every(isValid)) throw malformedForm("a part is not valid base64");
    return Buffer.concat(pieces.map((piece) => Buffer.from(piece, "base64")));
  },
};

const quotedPrintable: Encoding = {
  split(text): [string, string] {
    let end = text.length;
    while (end > 0 && " \t\r".includes(text.charAt(end - 1))) end--;
    const sign = text.lastIndexOf("=", end - 1);
    if (sign >= 0 && sign >= end - 2 && text.charAt(end - 1) !== "\n") end = sign;
    if (text.length - end > MAX_WAITING) throw malformedForm("a part has a line that is too long for quoted-printable");
    return [text.slice(0, end), text.slice(end)];
  },
  // Blanks at the end of a line were added on the way. An "=" that starts no escape stays, as RFC 2045 advises.
  decode(text): Buffer {
    const decoded = text.replace(/=[\da-f]{2}|=[ \t]*\r?\n|[ \t]+(\r?\n)?/gi, (found, lineEnd?: string) => {
      if (!found.startsWith("=")) return lineEnd ?? found;
      return found.endsWith("\n") ? "" : decodeBytes(found, /=../g);
    });
    return Buffer.from(decoded, "latin1");
  },
};

/** Throws at once for an encoding that is unknown. */
export function decoderFor(name: string): (chunks: AsyncIterable<Buffer>) => AsyncIterable<Buffer> {
  if (UNENCODED.test(name)) return (chunks) => chunks;
  if (name === "base64") return (chunks) => decodeChunks(base64, chunks, (rest) => rest);
  // A last "=" says that the text does not end with a line break.
  if (name === "quoted-printable")
    return (chunks) => decodeChunks(quotedPrintable, chunks, (rest) => rest.replace(/^=[ \t]*$/, ""));
  throw malformedForm("a part's content-transfer-encoding is not base64, quoted-printable, 7bit, 8bit or binary");
}

async function* decodeChunks(
  encoding: Encoding,
  chunks: AsyncIterable<Buffer>,
  finish: (rest: string) => string,
): AsyncGenerator<Buffer> {
  let waiting = "";
  for await (const chunk of chunks) {
    const [ready, rest] = encoding.split(waiting + chunk.toString("latin1"));
    waiting = rest;
    if (ready) yield encoding.decode(ready);
  }
  if (finish(waiting)) yield encoding.decode(finish(waiting));
}

// Finds the places at which a request may end. It only says where to cut the input: whether one does end is for llhttp.
const CR = 0x0d;
const LF = 0x0a;
const SLASH = 0x2f;
const BLANK_LINE = Buffer.from("\r\n\r\n");

/** The end of the line breaks that start at `from`, if any do. */
export function skipLineBreaks(bytes: Buffer, from: number): number {
  let end = from;
  while (bytes[end] === CR || bytes[end] === LF) end++;
  return end;
}

/** The end of the next blank line, which may have begun before `from`, or else of the bytes. */
export function nextBlankLine(bytes: Buffer, from: number): number {
  const end = skipLineBreaks(bytes, from);
  if (end > from) return end;
  const found = bytes.indexOf(BLANK_LINE, from);
  return found < 0 ? bytes.length : skipLineBreaks(bytes, found);
}

/** Passes over blank lines that no request line follows, so that a chunked text is not cut into its paragraphs. */
export function nextEndOfChunks(bytes: Buffer, from: number): number {
  let end = from;
  let lineEnd: number;
  do {
    end = nextBlankLine(bytes, end);
    lineEnd = bytes.indexOf(LF, end);
  } while (lineEnd >= 0 && bytes[lineEnd - "/1.1\r".length] !== SLASH);
  return end;
}

/** Takes the headers of a head that llhttp has accepted. Undefined if the body comes in chunks. */
export function bodyLengthOf(rawHeaders: readonly string[]): number | undefined {
  let length = 0;
  for (let index = 0; index < rawHeaders.length; index += 2) {
    const name = rawHeaders[index] as string;
    if (isNamed(name, "transfer-encoding")) return undefined;
    if (isNamed(name, "content-length")) length = Number(rawHeaders[index + 1]);
  }
  return length;
}

function isNamed(name: string, lowerCase: string): boolean {
  return name.length === lowerCase.length && name.toLowerCase() === lowerCase;
}

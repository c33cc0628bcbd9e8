import { randomUUID } from "node:crypto";
import type { Range } from "range-parser";
import type { HeaderList } from "../../core/headers.ts";
import { fileLibraries } from "./libraries.ts";

const MAX_RANGES = 16;
/** The bits of range-parser's code. */
const MALFORMED = 1;
const UNSATISFIABLE = 2;

/** A body is made of ranges of the content, with their ends included, and of Latin-1 text between them. */
export type Piece = Range | string;

/** None if they cannot be satisfied, and undefined if the header is to be ignored. */
export function requestedRanges(header: string, size: number): readonly Range[] | undefined {
  const { parse, combineRanges } = fileLibraries().ranges;
  const { code, type, ranges } = parse(size, header);
  if (type !== "bytes" || code & MALFORMED) return undefined;
  if (ranges.length === 0) return code & UNSATISFIABLE ? [] : undefined;
  // Merged, so that no request gets more than the file and some framing.
  const merged = combineRanges(ranges);
  return merged.length <= MAX_RANGES ? merged : undefined;
}

/** The body of a 206, and the headers that describe it. */
export function partialBody(
  ranges: readonly Range[],
  size: number,
  type: string,
): { headers: HeaderList; pieces: readonly Piece[] } {
  const position = ({ start, end }: Range): string => `bytes ${start}-${end}/${size}`;
  if (ranges.length === 1) {
    return { headers: ["content-type", type, "content-range", position(ranges[0] as Range)], pieces: ranges };
  }
  const boundary = randomUUID();
  const parts = ranges.flatMap((range) => [
    `--${boundary}\r\ncontent-type: ${type}\r\ncontent-range: ${position(range)}\r\n\r\n`,
    range,
    "\r\n",
  ]);
  return {
    headers: ["content-type", `multipart/byteranges; boundary=${boundary}`],
    pieces: [...parts, `--${boundary}--\r\n`],
  };
}

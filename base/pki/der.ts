// Just enough of DER and BER to find the parts of a structure. node-forge would decode all of it, a private key too,
// and cannot return a part's exact bytes, which a signature covers.

export const Tag = {
  integer: 0x02,
  bitString: 0x03,
  octetString: 0x04,
  oid: 0x06,
  utcTime: 0x17,
  generalizedTime: 0x18,
  sequence: 0x30,
  /** Constructed and context-specific. Add the number. */
  context: 0xa0,
} as const;

const INDEFINITE = 0x80;
const MAX_LENGTH_BYTES = 4;
const MAX_DEPTH = 16;

/** Both buffers are views of the input. */
export interface Element {
  tag: number;
  whole: Buffer;
  content: Buffer;
}

/** The elements that follow each other from the start, up to the first that is malformed or incomplete. */
export function elementsIn(bytes: Buffer, depth: number = 0): Element[] {
  const elements: Element[] = [];
  for (let next = readElement(bytes, depth); next; next = readElement(bytes, depth)) {
    elements.push(next);
    bytes = bytes.subarray(next.whole.length);
  }
  return elements;
}

export function childrenOf(element: Element | undefined): Element[] {
  return element ? elementsIn(element.content) : [];
}

export function lengthOf(elements: readonly Element[]): number {
  return elements.reduce((sum, { whole }) => sum + whole.length, 0);
}

function readElement(bytes: Buffer, depth: number): Element | undefined {
  const tag = bytes[0];
  const first = bytes[1];
  // Tag 0 ends a content of indefinite length.
  if (!tag || first === undefined || depth > MAX_DEPTH) return undefined;
  const count = first > INDEFINITE ? first - INDEFINITE : 0;
  const start = 2 + count;
  if (count > MAX_LENGTH_BYTES || start > bytes.length) return undefined;
  const isIndefinite = first === INDEFINITE;
  const definite = count > 0 ? bytes.readUIntBE(2, count) : first;
  const length = isIndefinite ? lengthOf(elementsIn(bytes.subarray(start), depth + 1)) : definite;
  const end = start + length + (isIndefinite ? 2 : 0);
  if (end > bytes.length || (isIndefinite && bytes.readUInt16BE(end - 2) !== 0)) return undefined;
  return { tag, whole: bytes.subarray(0, end), content: bytes.subarray(start, start + length) };
}

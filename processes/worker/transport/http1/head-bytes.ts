// Looks at the bytes of a head where they lie, which makes no string and no array.

export const SPACE = 0x20;
const CR = 0x0d;
const LF = 0x0a;

function setOf(members: RegExp): Uint8Array {
  return new Uint8Array(256).map((_, code) => Number(members.test(String.fromCharCode(code))));
}

export const TOKEN: Uint8Array = setOf(/[\w!#$%&'*+.^`|~-]/);
export const VISIBLE: Uint8Array = setOf(/[!-~]/);
export const TEXT: Uint8Array = setOf(/[\t -~]/);
export const DIGIT: Uint8Array = setOf(/\d/);

/** Returns where a run of the set's members ends. */
export function skip(bytes: Uint8Array, at: number, end: number, members: Uint8Array): number {
  while (at < end && members[bytes[at] as number] === 1) at++;
  return at;
}

export function isLineEnd(bytes: Uint8Array, at: number): boolean {
  return bytes[at] === CR && bytes[at + 1] === LF;
}

export function hasAt(bytes: Uint8Array, at: number, text: string): boolean {
  for (let index = 0; index < text.length; index++) if (bytes[at + index] !== text.charCodeAt(index)) return false;
  return true;
}

/** In any case. The bytes are TEXT, and `text` is in lower case. */
export function hasFoldedAt(bytes: Uint8Array, at: number, text: string): boolean {
  for (let index = 0; index < text.length; index++) {
    if (((bytes[at + index] as number) | SPACE) !== text.charCodeAt(index)) return false;
  }
  return true;
}

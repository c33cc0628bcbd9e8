// Most routes and validators are a row of characters and runs, as in ^/users/([0-9]+)/edit$, where the next character
// alone says when a run ends. Those are matched here in one pass that never steps back. A property test holds the
// answers to the general engine's.
import { boundsOf, isAssertion, isRepetition, piecesOf } from "./posix-regex.ts";
import type { Regex } from "./regex.ts";

export const ASCII = 128;

/** For each ASCII code, 1 if it is a member. */
export type CharacterSet = Uint8Array;

interface Run {
  members: CharacterSet;
  min: number;
  max: number;
}

/** The runs from `first` up to, but without, `end`. */
interface Group {
  first: number;
  end: number;
}

interface SimplePattern {
  runs: Run[];
  groups: Group[];
  isAnchoredAtEnd: boolean;
}

/**
 * Takes a valid pattern, and returns undefined unless it is simple. `general` is the same pattern, and gets any text on
 * which the answer depends on a character beyond ASCII.
 */
export function simpleRegex(
  pattern: string,
  setOf: (piece: string) => CharacterSet,
  general: Regex,
): Regex | undefined {
  const simple = parse(piecesOf(pattern), setOf);
  if (!simple || !isUnambiguous(simple.runs)) return undefined;
  const { runs, groups, isAnchoredAtEnd } = simple;
  /** Where each run began in the last text, and then where the last one ended. */
  const starts = new Int32Array(runs.length + 1);

  function match(text: string): boolean | undefined {
    let position = 0;
    for (let index = 0; index < runs.length; index++) {
      const { members, min, max } = runs[index] as Run;
      const start = position;
      for (const limit = Math.min(text.length, start + max); position < limit; position++) {
        const code = text.charCodeAt(position);
        if (code >= ASCII) return undefined;
        if (members[code] === 0) break;
      }
      if (position - start < min) return false;
      starts[index + 1] = position;
    }
    return !isAnchoredAtEnd || position === text.length;
  }

  return {
    test: (text) => match(text) ?? general.test(text),
    captures(text: string): (string | undefined)[] | undefined {
      const isMatch = match(text);
      if (isMatch === undefined) return general.captures(text);
      return isMatch ? groups.map(({ first, end }) => text.slice(starts[first], starts[end])) : undefined;
    },
  };
}

/** A simple pattern starts with "^", and has no alternatives, no repeated groups and no assertion but a final "$". */
function parse(pieces: string[], setOf: (piece: string) => CharacterSet): SimplePattern | undefined {
  if (pieces.shift() !== "^") return undefined;
  const isAnchoredAtEnd = pieces.at(-1) === "$";
  if (isAnchoredAtEnd) pieces.pop();
  const runs: Run[] = [];
  const groups: Group[] = [];
  const open: Group[] = [];
  for (let index = 0; index < pieces.length; index++) {
    const piece = pieces[index] as string;
    if (piece === "|" || isAssertion(piece) || isRepetition(piece)) return undefined;
    if (piece === "(") {
      const group = { first: runs.length, end: runs.length };
      groups.push(group);
      open.push(group);
    } else if (piece === ")" && open.length > 0) {
      (open.pop() as Group).end = runs.length;
    } else {
      const [min, max] = isRepetition(pieces[index + 1] ?? "") ? boundsOf(pieces[++index] as string) : [1, 1];
      runs.push({ members: setOf(piece), min, max });
    }
  }
  return { runs, groups, isAnchoredAtEnd };
}

/** Whether no run of varying length takes a character that could also come right after it. */
function isUnambiguous(runs: readonly Run[]): boolean {
  let following: CharacterSet = new Uint8Array(ASCII);
  for (const { members, min, max } of runs.toReversed()) {
    if (min < max && members.some((isMember, code) => isMember && following[code])) return false;
    following = min > 0 ? members : following.map((isMember, code) => isMember | (members[code] as number));
  }
  return true;
}

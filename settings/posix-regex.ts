// Rewrites a POSIX extended regular expression, as glibc's regcomp reads it, in the syntax of RE2.

/** An expression, or a part of one, in RE2's syntax. */
export interface Translation {
  source: string;
  /** For each of the source's groups, the number of the group in the pattern that it stands for. */
  groups: number[];
  /** How many characters and assertions it has once its repetitions are written out. */
  size: number;
  /** The largest product of nested repetition counts in it. */
  nesting: number;
}

/** RE2's limit on `nesting`. Larger counts are split. */
const MAX_NESTING = 1000;
/** glibc's RE_DUP_MAX. */
const MAX_COUNT = 32_767;
/** Matching takes time in proportion to the size. */
const MAX_SIZE = 100_000;
const MAX_DEPTH = 100;

const BRACKET_ITEM = String.raw`\[:.*?:\]|\[\..+?\.\]|\[=.+?=\]`;
const BRACKET = String.raw`\[(?:\^|(?!\^))(?:\]|(?!\]))(?:${BRACKET_ITEM}|\[(?![:.=])|[^[\]])*\]`;
const PIECE = new RegExp(String.raw`${BRACKET}|\{\d*(?:,\d*)?\}|\\.|.`, "gsu");
const BRACKET_PIECE = new RegExp(`${BRACKET_ITEM}|.`, "gsu");
const CLASSES = "alnum alpha blank cntrl digit graph lower print punct space upper xdigit".split(" ");

const ASSERTIONS = new Map(
  Object.entries({
    "^": "^",
    $: "$",
    "\\`": "^",
    "\\'": "$",
    "\\b": "\\b",
    "\\B": "\\B",
    "\\<": "\\b(?<!\\w)",
    "\\>": "\\b(?<=\\w)",
  }),
);
const SETS = new Map(
  Object.entries({ ".": ".", "\\w": "\\w", "\\W": "\\W", "\\s": "[[:space:]]", "\\S": "[^[:space:]]" }),
);
const OPERATORS = new Map(Object.entries({ "*": "{0,}", "+": "{1,}", "?": "{0,1}" }));

/** Splits a pattern into whole bracket expressions, counts in braces, escapes and single characters. */
export function piecesOf(pattern: string): string[] {
  return pattern.match(PIECE) ?? [];
}

/** Throws an error that says what is wrong with the pattern. */
export function translatePosix(pattern: string): Translation {
  const pieces = piecesOf(pattern).reverse();
  let groupCount = 0;

  function alternatives(depth: number): Translation {
    const branches = [branch(depth)];
    while (pieces.at(-1) === "|") {
      pieces.pop();
      branches.push(branch(depth));
    }
    return joined(branches, "|");
  }

  function branch(depth: number): Translation {
    const terms: Translation[] = [];
    // Outside every group, ")" is an ordinary character.
    while (pieces.length > 0 && pieces.at(-1) !== "|" && (pieces.at(-1) !== ")" || depth === 0)) {
      terms.push(term(pieces.pop() as string, depth));
    }
    return joined(terms, "");
  }

  function term(piece: string, depth: number): Translation {
    const assertion = ASSERTIONS.get(piece);
    if (assertion) return single(assertion);
    let result = piece === "(" ? group(depth + 1) : single(characterSet(piece));
    while (isRepetition(pieces.at(-1) ?? "")) result = repeated(result, ...boundsOf(pieces.pop() as string));
    return result;
  }

  function group(depth: number): Translation {
    if (depth > MAX_DEPTH) throw new Error(`its groups nest more than ${MAX_DEPTH} deep`);
    const number = ++groupCount;
    const inside = alternatives(depth);
    if (pieces.pop() !== ")") throw new Error(`a "(" is never closed`);
    return { ...inside, source: `(${inside.source})`, groups: [number, ...inside.groups] };
  }

  return alternatives(0);
}

function single(source: string): Translation {
  return { source, groups: [], size: 1, nesting: 1 };
}

function checkedSize(size: number): number {
  if (size > MAX_SIZE) throw new Error(`it is too large: its repetitions come to over ${MAX_SIZE} characters`);
  return size;
}

function joined(parts: Translation[], separator: string): Translation {
  return {
    source: parts.map((part) => part.source).join(separator),
    groups: parts.flatMap((part) => part.groups),
    size: checkedSize(parts.reduce((sum, part) => sum + part.size, 0) || 1),
    nesting: parts.reduce((most, part) => Math.max(most, part.nesting), 1),
  };
}

export function isAssertion(piece: string): boolean {
  return ASSERTIONS.has(piece);
}

export function isRepetition(piece: string): boolean {
  return OPERATORS.has(piece) || piece.startsWith("{");
}

export function boundsOf(piece: string): [min: number, max: number] {
  const [, least, comma, most] = /^\{(?!\})(\d*)(,?)(\d*)\}$/.exec(OPERATORS.get(piece) ?? piece) ?? [];
  if (least === undefined) throw new Error(`"{" starts a count such as {2,5}; for a brace, write \\{`);
  const min = Number(least);
  const max = comma ? Number(most || Number.POSITIVE_INFINITY) : min;
  if (min > max) throw new Error(`the count ${piece} runs backwards`);
  if (Math.max(min, Number(most)) > MAX_COUNT) throw new Error(`the count ${piece} is over ${MAX_COUNT}`);
  return [min, max];
}

function repeated(part: Translation, min: number, max: number): Translation {
  const count = Math.max(1, Number.isFinite(max) ? max : min);
  const size = checkedSize(part.size * count);
  const step = Math.floor(MAX_NESTING / part.nesting);
  if (count <= step) {
    const source = `(?:${part.source}){${min},${Number.isFinite(max) ? max : ""}}`;
    return { source, groups: part.groups, size, nesting: part.nesting * count };
  }
  // Either a whole step and the remainder, or less than a step, so that the alternatives never overlap.
  const long = joined([repeated(part, step, step), repeated(part, Math.max(0, min - step), max - step)], "");
  if (min >= step) return long;
  const either = joined([long, repeated(part, min, step - 1)], "|");
  return { ...either, source: `(?:${either.source})` };
}

function characterSet(piece: string): string {
  if (isRepetition(piece)) throw new Error(`"${piece}" has nothing to repeat; for the character, write \\${piece[0]}`);
  if (piece === "[") throw new Error(`a "[" is never closed`);
  if (piece === "\\") throw new Error("it ends in a backslash");
  if (/^\\[1-9]$/.test(piece)) {
    throw new Error(`${piece} is a back-reference, which cannot be matched in linear time; use a function validator`);
  }
  return SETS.get(piece) ?? (piece.startsWith("[") ? bracketExpression(piece) : literal(piece.replace(/^\\/, "")));
}

function literal(character: string): string {
  return /^\w$/.test(character) ? character : `\\x{${character.codePointAt(0)?.toString(16)}}`;
}

/** In brackets a backslash is an ordinary character. */
function bracketExpression(piece: string): string {
  const opening = piece.startsWith("[^") ? "[^" : "[";
  const items = piece.slice(opening.length, -1).match(BRACKET_PIECE) ?? [];
  let source = opening;
  for (let index = 0; index < items.length; index++) {
    const [item = "", dash, last] = items.slice(index, index + 3);
    if (item === "-" && index > 0 && dash !== undefined) throw new Error(`in ${piece}, put "-" first or last`);
    if (dash === "-" && last !== undefined) {
      source += range(item, last);
      index += 2;
    } else {
      source += item.startsWith("[:") ? characterClass(item) : literal(characterOf(item));
    }
  }
  return `${source}]`;
}

function characterClass(item: string): string {
  if (CLASSES.includes(item.slice(2, -2))) return item;
  throw new Error(`${item} is not one of the classes ${CLASSES.join(", ")}`);
}

/** As in the C locale, [.x.] and [=x=] stand for x alone. */
function characterOf(item: string): string {
  const character = /^\[[.=]/.test(item) ? item.slice(2, -2) : item;
  if ([...character].length !== 1) throw new Error(`${item} is not one character`);
  return character;
}

function range(first: string, last: string): string {
  const [from, to] = [characterOf(first), characterOf(last)];
  const isValid = ![first, last].some((end) => end.startsWith("[=")) && Buffer.from(from).compare(Buffer.from(to)) <= 0;
  if (!isValid) throw new Error(`${first}-${last} is not a range`);
  return `${literal(from)}-${literal(to)}`;
}

import { RE2JS } from "re2js";
import { translatePosix } from "./posix-regex.ts";
import { ASCII, type CharacterSet, simpleRegex } from "./simple-regex.ts";

/** A POSIX extended regular expression that matches in time linear in the text. It is not anchored. */
export interface Regex {
  test(text: string): boolean;
  /** The groups of the leftmost, longest match, with undefined for one that took no part. */
  captures(text: string): (string | undefined)[] | undefined;
}

const characterSets = new Map<string, CharacterSet>();

/** Throws an error that says what is wrong with the pattern. */
export function compileRegex(pattern: string, ignoresCase: boolean = false): Regex {
  const general = generalRegex(pattern, ignoresCase);
  return (ignoresCase ? undefined : simpleRegex(pattern, setOf, general)) ?? general;
}

/** Asks the general engine, so that the two cannot differ on what a bracket or an escape means. */
export function setOf(piece: string): CharacterSet {
  return characterSets.getOrInsertComputed(piece, () => {
    if (/^[\w/-]$/.test(piece)) return new Uint8Array(ASCII).with(piece.charCodeAt(0), 1);
    const regex = generalRegex(piece);
    return new Uint8Array(ASCII).map((_, code) => Number(regex.test(String.fromCharCode(code))));
  });
}

export function generalRegex(pattern: string, ignoresCase: boolean = false): Regex {
  const { source, groups } = translatePosix(pattern);
  const flags = RE2JS.LONGEST_MATCH | RE2JS.DOTALL | RE2JS.LOOKBEHINDS | (ignoresCase ? RE2JS.CASE_INSENSITIVE : 0);
  const compiled = RE2JS.compile(source, flags);
  return {
    test: (text) => compiled.test(text),
    captures(text: string): (string | undefined)[] | undefined {
      const matcher = compiled.matcher(text);
      if (!matcher.find()) return undefined;
      const captures: (string | undefined)[] = [];
      // A group that is repeated very often has several copies, of which the last to match counts.
      for (const [index, group] of groups.entries()) {
        captures[group - 1] = (index < matcher.groupCount() ? matcher.group(index + 1) : null) ?? captures[group - 1];
      }
      return captures;
    },
  };
}

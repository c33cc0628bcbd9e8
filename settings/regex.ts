import { RE2JS } from "re2js";

/** A POSIX extended regular expression that matches in time linear in the text. It is not anchored. */
export interface Regex {
  test(text: string): boolean;
  /** The groups of the first match, with undefined for one that took no part. */
  captures(text: string): (string | undefined)[] | undefined;
}

/** Throws an error that says what is wrong with the pattern. */
export function compileRegex(pattern: string): Regex {
  const compiled = RE2JS.compile(pattern, RE2JS.LONGEST_MATCH | RE2JS.DOTALL);
  return {
    test: (text) => compiled.matcher(text).find(),
    captures(text: string): (string | undefined)[] | undefined {
      const matcher = compiled.matcher(text);
      if (!matcher.find()) return undefined;
      return Array.from({ length: matcher.groupCount() }, (_unused, index) => matcher.group(index + 1) ?? undefined);
    },
  };
}

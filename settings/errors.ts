import { closest, distance } from "fastest-levenshtein";

export class SettingsError extends Error {
  constructor(at: string, problem: string) {
    super(`${at}: ${problem}`);
  }
}

export function quoted(word: string): string {
  return JSON.stringify(word);
}

/** `; did you mean "X"?` if a candidate is close enough to the word, or else nothing. */
export function suggestion(word: string, candidates: readonly string[]): string {
  if (candidates.length === 0) return "";
  const nearest = closest(word, candidates);
  const isClose = distance(word.toLowerCase(), nearest.toLowerCase()) <= Math.max(2, word.length / 3);
  return isClose ? `; did you mean ${quoted(nearest)}?` : "";
}

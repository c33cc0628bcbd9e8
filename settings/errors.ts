import { closest, distance } from "fastest-levenshtein";

export class SettingsError extends Error {
  constructor(at: string, problem: string) {
    super(noticeAt(at, problem));
  }
}

export function noticeAt(at: string, text: string): string {
  return `${at}: ${text}`;
}

export function quoted(word: string): string {
  return JSON.stringify(word);
}

/** `; did you mean "X"?` if a candidate is close enough to the word, or else nothing. */
export function suggestion(word: string, candidates: readonly string[]): string {
  if (candidates.length === 0) return "";
  const lower = candidates.map((candidate) => candidate.toLowerCase());
  const nearest = closest(word.toLowerCase(), lower);
  const isClose = distance(word.toLowerCase(), nearest) <= Math.max(2, word.length / 3);
  return isClose ? `; did you mean ${quoted(candidates[lower.indexOf(nearest)] as string)}?` : "";
}

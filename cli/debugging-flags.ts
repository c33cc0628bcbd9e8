import { resolve } from "node:path";
import type { ParseArgsOptionsConfig } from "node:util";
import type { Source } from "../processes/parent/index.ts";
import { quoted } from "../settings/errors.ts";
import { parseFlags, UsageError } from "./options.ts";

const debuggingFlags = { inspect: { type: "string" }, "cpu-prof": { type: "string" } } as const;
const IMPLIED = new Map([
  ["--inspect", "9229"],
  ["--cpu-prof", "."],
]);

export const DEBUGGING_HELP = `      --inspect[=PORT] let a debugger attach on 127.0.0.1, with a port for each process (default: from 9229)
      --cpu-prof[=DIR] have each worker and app write a CPU profile as it ends (default: here)`;

type Flags = Partial<Record<keyof typeof debuggingFlags, string>>;

/** Node's parser has no options whose value may be left out. */
function withImpliedValue(word: string): string {
  return IMPLIED.has(word) ? `${word}=${IMPLIED.get(word)}` : word;
}

/** As `parseFlags`, with these flags too. What is the application's stays as it was typed. */
export function parseWithDebugging<const T extends ParseArgsOptionsConfig>(
  given: string[],
  options: T,
): ReturnType<typeof parseFlags<T & typeof debuggingFlags>> {
  const { flags, rest, args } = parseFlags(given.map(withImpliedValue), { ...options, ...debuggingFlags });
  const end = given.length - rest.length;
  return { flags, rest: given.slice(end), args: [...args.slice(0, end), ...given.slice(end)] };
}

/** For a command whose options may stand anywhere ahead of "--". `others` are the remaining words. */
export function takeDebuggingFlags(given: string[]): { flags: Flags; others: string[] } {
  const end = given.includes("--") ? given.indexOf("--") : given.length;
  const isOurs = (word: string, index: number): boolean => index < end && IMPLIED.has(word.replace(/=.*/s, ""));
  const { flags } = parseWithDebugging(given.filter(isOurs), {});
  return { flags, others: given.filter((word, index) => !isOurs(word, index)) };
}

export function wantsDebugging(flags: Flags): boolean {
  return flags.inspect !== undefined || flags["cpu-prof"] !== undefined;
}

/** The source, with the flags applied to whatever settings it gives. */
export function withDebugging<T extends Source>(source: T, flags: Flags): T {
  if (!wantsDebugging(flags)) return source;
  const inspectorPort = flags.inspect === undefined ? undefined : portFrom(flags.inspect);
  const profileDirectory = flags["cpu-prof"] === undefined ? undefined : resolve(flags["cpu-prof"]);
  const amend: Source["amend"] = (settings) => {
    source.amend?.(settings);
    settings.debugging = { ...settings.debugging, inspectorPort, profileDirectory };
    // A worker at a breakpoint is not stuck.
    if (inspectorPort !== undefined) settings.workers.stallTimeout = 0;
  };
  return { ...source, amend };
}

function portFrom(text: string): number {
  const [, digits] = /^(?:(?:127\.0\.0\.1|localhost):)?(\d{1,5})$/.exec(text) ?? [];
  if (digits !== undefined && Number(digits) <= 65_535) return Number(digits);
  throw new UsageError(`--inspect takes a port, not ${quoted(text)}; it listens only on 127.0.0.1`);
}

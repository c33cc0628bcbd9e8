// Splits a configuration file into statements. It knows no directive.
import { quoted, SettingsError } from "./errors.ts";

export interface Statement {
  at: string;
  /** "}" for the end of a block. */
  name: string;
  words: string[];
  opensBlock: boolean;
  /** All that follows the name, untouched, for directives that take the rest of the line. */
  text: string;
}

export type Environment = Record<string, string | undefined>;

const WORD = /"((?:[^"\\]|\\.)*)"(?=\s|$)|#.*|\S+/g;
const WHOLE_VARIABLE = /^\$([A-Za-z_]\w*)$/;
const EMBEDDED_VARIABLE = /\$\{([A-Za-z_]\w*)(?::-([^}]*))?\}/g;

export function parseStatements(text: string, file: string, environment: Environment): Statement[] {
  return text.split(/\r\n|\r|\n/).flatMap((line, index) => parseLine(line, `${file}:${index + 1}`, environment) ?? []);
}

function parseLine(line: string, at: string, environment: Environment): Statement | undefined {
  const [name, ...written] = splitWords(line);
  if (name === undefined) return undefined;
  const opensBlock = written.at(-1) === "{";
  if (opensBlock) written.pop();

  const lookUp = (variable: string, fallback?: string): string => {
    const value = fallback === undefined ? environment[variable] : environment[variable] || fallback;
    if (value !== undefined) return value;
    throw new SettingsError(
      at,
      `the environment variable ${quoted(variable)} is not set; set it, or write \${${variable}:-DEFAULT}`,
    );
  };
  const expand = (word: string): string =>
    word.replace(EMBEDDED_VARIABLE, (_all, key, fallback) => lookUp(key, fallback));

  // As in Kore, a value that is wholly $NAME may stand for several words.
  const whole = written.length === 1 ? WHOLE_VARIABLE.exec(written[0] as string)?.[1] : undefined;
  if (whole) return { at, name, opensBlock, text: lookUp(whole), words: lookUp(whole).match(/\S+/g) ?? [] };
  return { at, name, opensBlock, text: line.trim().slice(name.length).trim(), words: written.map(expand) };
}

function splitWords(line: string): string[] {
  return [...line.matchAll(WORD)]
    .filter(([word]) => !word.startsWith("#"))
    .map(([word, inQuotes]) => inQuotes?.replace(/\\(["\\])/g, "$1") ?? word);
}

// Splits a configuration file into statements, and those into words. It knows no directive.
import { SettingsError } from "./errors.ts";
import { BRACED_VARIABLE, type Environment, expandVariables, isVariable } from "./variables.ts";

export interface Word {
  /** With its quotes, and with its variables not yet expanded. */
  written: string;
  /** Where it ends in the statement's text. */
  end: number;
}

/** A directive that an application's `configure` gave. A name of "}" ends a block. */
export interface Declaration {
  at: string;
  name: string;
  words: string[];
  opensBlock: boolean;
}

export interface Statement {
  at: string;
  /** "}" for the end of a block. */
  name: string;
  /** All that follows the name, a comment included. */
  text: string;
  /** Without a comment, and without the brace that opens a block. */
  words: Word[];
  opensBlock: boolean;
  /** The text came from a variable, so no character in it is special. */
  isLiteral: boolean;
}

const QUOTED = String.raw`"(?:[^"\\]|\\.)*"|'[^']*'`;
/** As in a conninfo's password='a b'. */
const QUOTED_ASSIGNMENT = String.raw`='(?:[^'\\]|\\.)*'`;
const WORD = new RegExp(String.raw`#.*|(?:${QUOTED})(?!\S)|(?:${BRACED_VARIABLE}|${QUOTED_ASSIGNMENT}|\S)+`, "gs");
const WHOLLY_QUOTED = new RegExp(`^(?:${QUOTED})$`, "s");
const LINE = /^([^\s#][^\s=:]*)(.*)$/s;

export function isQuoted(written: string): boolean {
  return WHOLLY_QUOTED.test(written);
}

/** Lazily, so that the error which is reported is the first in the file. */
export function* parseStatements(text: string, file: string, environment: Environment): Generator<Statement> {
  for (const [index, line] of text.split(/\r*\n|\r/).entries()) {
    const [, name, rest = ""] = LINE.exec(line.trim()) ?? [];
    if (name !== undefined) yield parseStatement(`${file}:${index + 1}`, name, rest.trim(), environment);
  }
}

function parseStatement(at: string, name: string, text: string, environment: Environment): Statement {
  const statement = (value: string, words: Word[], isLiteral: boolean): Statement => {
    const opensBlock = words.at(-1)?.written === "{";
    return { at, name, text: value, words: opensBlock ? words.slice(0, -1) : words, opensBlock, isLiteral };
  };
  const words = wordsIn(text, WORD).filter(({ written }) => !written.startsWith("#"));
  const [first, second] = words;
  if (!first || second || !isVariable(first.written)) return statement(text, words, false);

  // As in Kore, a variable that is the whole value may stand for several words.
  const value = expandVariables(first.written, environment, (problem) => {
    throw new SettingsError(at, problem);
  }).trim();
  return statement(value, wordsIn(value, /\S+/g), true);
}

/** A directive from code, whose words are already split and are taken literally. */
export function statementOf({ at, name, words, opensBlock }: Declaration): Statement {
  const placed = words.map((written, index) => ({ written, end: words.slice(0, index + 1).join(" ").length }));
  return { at, name, text: words.join(" "), words: placed, opensBlock, isLiteral: true };
}

function wordsIn(text: string, pattern: RegExp): Word[] {
  // Not matchAll, which copies the pattern at every call.
  const words: Word[] = [];
  for (let match = pattern.exec(text); match; match = pattern.exec(text)) {
    words.push({ written: match[0], end: pattern.lastIndex });
  }
  return words;
}

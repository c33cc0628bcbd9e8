import { UNREADABLE } from "./encoding.ts";
import { noticeAt, quoted, SettingsError } from "./errors.ts";
import { isQuoted, type Statement, type Word } from "./grammar.ts";
import { type Environment, expandVariables, unexpandedVariables } from "./variables.ts";

/** Control characters but the tab, and the spaces that have no width. */
const INVISIBLE = /[^\P{Cc}\t]|[\u200b\u2060]/u;

export interface Context {
  readonly environment: Environment;
  readonly notices: string[];
}

/**
 * A directive's words, taken one at a time as text. Quotes and variables are read only when a word is taken,
 * because the directive decides what they mean. A value may be a secret, so no error about its text repeats it.
 */
export class Words {
  readonly at: string;
  readonly #statement: Statement;
  readonly #usage: string;
  readonly #context: Context;
  #taken = 0;
  #hasStrayBrace: boolean;

  constructor(statement: Statement, usage: string, context: Context) {
    this.at = statement.at;
    this.#statement = statement;
    this.#usage = `write: ${statement.name} ${usage}`.trim();
    this.#context = context;
    this.#hasStrayBrace = statement.opensBlock && !/\{\]?$/.test(usage);
    if (/^[=:]$|^=/.test(this.next)) this.misuse(`takes no ${quoted(this.next.charAt(0))}`);
  }

  get opensBlock(): boolean {
    return this.#statement.opensBlock;
  }

  get more(): boolean {
    return this.#taken < this.#statement.words.length;
  }

  /** The next word as it is written, or "" at the end. */
  get next(): string {
    return this.#statement.words[this.#taken]?.written ?? "";
  }

  fail(problem: string): never {
    throw new SettingsError(this.at, `${this.#statement.name}: ${problem}`);
  }

  /** Fails, and shows how the directive is written. */
  misuse(problem: string): never {
    return this.fail(`${problem}; ${this.#usage}`);
  }

  notice(text: string): void {
    this.#context.notices.push(noticeAt(this.at, `${this.#statement.name}: ${text}`));
  }

  word(): string {
    return this.#checked(this.#expandedWord(this.#unquoted(/\\(["\\])/g)));
  }

  /** A word that may itself start with a dollar sign, as OData's $filter does. */
  identifier(): string {
    return /^\$\w+$/.test(this.next) ? this.#take().written : this.word();
  }

  /** A word that keeps its backslashes in quotes too, but for one in front of a quote. */
  pattern(): string {
    return this.#checked(this.#expanded(this.#unquoted(/\\(")|\\\\/g)));
  }

  /** Reads one value or more, up to the end. */
  each<T>(read: () => T): T[] {
    const values = [read()];
    while (this.more) values.push(read());
    return values;
  }

  /** One word in quotes, or else the rest of the line with its spaces, up to any comment. */
  rest(): string {
    if (this.#startsQuote) return this.word();
    const pieces = this.each(() => {
      const start = this.#position;
      const { written, end } = this.#take();
      return " ".repeat(end - written.length - start) + this.#expandedWord(written);
    });
    return this.#checked(pieces.join("").trimStart());
  }

  /** As `rest`, but a pair of quotes with nothing between them is a value too. */
  restOrEmpty(): string {
    if (!/^(""|'')$/.test(this.next)) return this.rest();
    this.#take();
    return "";
  }

  /** The rest of the line, in which only variables are special. `withoutComment` says where it ends. */
  verbatim(withoutComment: (text: string) => string): string {
    const text = this.#statement.text.slice(this.#position).trim().replaceAll("\t", " ");
    this.skipRest();
    this.#hasStrayBrace = false;
    if (text === "") this.misuse("a value is missing");
    return this.#checked(this.#statement.isLiteral ? text : this.#expanded(withoutComment(text)));
  }

  skipRest(): void {
    this.#taken = this.#statement.words.length;
  }

  finish(): void {
    if (this.#hasStrayBrace) this.misuse("takes no block");
    // What follows an equals sign may be a password.
    if (this.more) this.misuse(`unexpected ${quoted(this.next.replace(/=.*/s, "="))}`);
  }

  get #position(): number {
    return this.#statement.words[this.#taken - 1]?.end ?? 0;
  }

  get #startsQuote(): boolean {
    return !this.#statement.isLiteral && /^["'“”„‘’]/.test(this.next);
  }

  #take(): Word {
    return this.#statement.words[this.#taken++] ?? this.misuse("a value is missing");
  }

  #unquoted(escapes: RegExp): string {
    if (!this.#startsQuote) return this.#take().written;
    const { written } = this.#take();
    if (!/^["']/.test(written)) this.fail(`${written.charAt(0)} is a typographic quote; write "`);
    if (!isQuoted(written)) this.fail(`a ${written.charAt(0)} quote is not closed at the end of a word`);
    const inside = written.slice(1, -1);
    return written.startsWith("'") ? inside : inside.replace(escapes, (all, bare?: string) => bare ?? all);
  }

  #expanded(text: string): string {
    if (this.#statement.isLiteral) return text;
    return expandVariables(text, this.#context.environment, (problem) => this.fail(problem));
  }

  #expandedWord(word: string): string {
    for (const name of this.#statement.isLiteral ? [] : unexpandedVariables(word, this.#context.environment)) {
      this.notice(`$${name} inside a word is only text; for the variable, write \${${name}}`);
    }
    return this.#expanded(word);
  }

  #checked(value: string): string {
    if (value === "") this.misuse("a value is empty");
    if (value.includes(UNREADABLE)) this.fail("a value is not in UTF-8; save the file as UTF-8");
    const invisible = INVISIBLE.exec(value)?.[0].charCodeAt(0).toString(16).toUpperCase();
    if (invisible) this.fail(`a value holds the invisible character U+${invisible.padStart(4, "0")}; remove it`);
    return value;
  }
}

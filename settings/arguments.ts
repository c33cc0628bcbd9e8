import { quoted, SettingsError, suggestion } from "./errors.ts";
import type { Statement } from "./grammar.ts";
import type { ExportName, LocatedPath } from "./model.ts";

const SIZE_UNITS = new Map([
  ["", 1],
  ["b", 1],
  ...["k", "m", "g", "t"].flatMap((prefix, power) =>
    ["", "b", "ib"].map((suffix) => [prefix + suffix, 1024 ** (power + 1)] as const),
  ),
]);
const TIME_UNITS = new Map(Object.entries({ "": 1000, ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 }));
/** Node's timers hold no more. */
const MAX_DURATION = 2 ** 31 - 1;

/** A directive's words, taken one at a time as the values that it expects. */
export class Arguments {
  readonly at: string;
  readonly #statement: Statement;
  readonly #usage: string;
  #taken = 0;

  constructor(statement: Statement, usage: string) {
    this.at = statement.at;
    this.#statement = statement;
    this.#usage = `write: ${statement.name} ${usage}`;
  }

  get more(): boolean {
    return this.#taken < this.#statement.words.length;
  }

  fail(problem: string): never {
    throw new SettingsError(this.at, `${this.#statement.name}: ${problem}`);
  }

  word(): string {
    return this.#statement.words[this.#taken++] ?? this.fail(`a value is missing; ${this.#usage}`);
  }

  /** Reads one value or more, up to the end. */
  each<T>(read: () => T): T[] {
    const values = [read()];
    while (this.more) values.push(read());
    return values;
  }

  /** The rest of the line, with its spaces. */
  rest(): string {
    const taken = this.#taken;
    const words = this.each(() => this.word());
    if (words.length === 1) return words[0] as string;
    return this.#statement.text.replace(new RegExp(`^(?:\\S+\\s+){${taken}}`), "").replace(/\s+#\s.*$/, "");
  }

  choice<const T extends string>(choices: readonly T[]): T {
    const word = this.word();
    const chosen = choices.find((choice) => choice.toLowerCase() === word.toLowerCase());
    return chosen ?? this.fail(`${quoted(word)} is not one of ${choices.join(", ")}${suggestion(word, choices)}`);
  }

  flag(): boolean {
    const word = this.word();
    if (/^(yes|on|true|1)$/i.test(word)) return true;
    return /^(no|off|false|0)$/i.test(word) ? false : this.fail(`${quoted(word)} is neither yes nor no`);
  }

  integer(min: number, max: number = 2 ** 31 - 1): number {
    const word = this.word();
    const value = /^\d+$/.test(word) ? Number(word) : Number.NaN;
    return value >= min && value <= max
      ? value
      : this.fail(`${quoted(word)} is not a whole number from ${min} to ${max}`);
  }

  /** In bytes. */
  size(min: number = 0, max: number = Number.MAX_SAFE_INTEGER): number {
    return this.#quantity(SIZE_UNITS, min, max, "a size such as 4096, 16k or 10m", "bytes");
  }

  /** In milliseconds. A bare number is in seconds. */
  duration(min: number = 1, max: number = MAX_DURATION): number {
    return this.#quantity(TIME_UNITS, min, max, "a time such as 30, 500ms or 5m", "ms");
  }

  /** Left as written: paths are resolved once every root is known. */
  path(): LocatedPath {
    return { path: this.word(), at: this.at };
  }

  exportName(): ExportName {
    return { name: this.word(), at: this.at };
  }

  finish(): void {
    if (this.more) this.fail(`unexpected ${quoted(this.word())}; ${this.#usage}`);
  }

  #quantity(units: Map<string, number>, min: number, max: number, expected: string, base: string): number {
    const word = this.word();
    const [, amount, unit = ""] = /^(\d+(?:\.\d+)?)([a-z]*)$/.exec(word.toLowerCase()) ?? [];
    const value = Math.round(Number(amount) * (units.get(unit) ?? Number.NaN));
    if (Number.isNaN(value)) this.fail(`${quoted(word)} is not ${expected}`);
    return value >= min && value <= max ? value : this.fail(`${quoted(word)} is not from ${min} to ${max} ${base}`);
  }
}

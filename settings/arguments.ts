import { quoted, suggestion } from "./errors.ts";
import type { ExportName, LocatedPath } from "./model.ts";
import { SIZE_UNITS, TIME_UNITS, type Units } from "./units.ts";
import { Words } from "./words.ts";

/** Node's timers hold no more. */
export const MAX_DURATION = 2 ** 31 - 1;
/** Kore's limit for most of its times. */
export const MAX_TIMEOUT = 65_535_000;

/** A directive's words, taken one at a time as the values that it expects. */
export class Arguments extends Words {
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
    return this.#quantity(SIZE_UNITS, min, max);
  }

  /** In milliseconds. A bare number is in seconds. */
  duration(min: number = 1, max: number = MAX_DURATION): number {
    return this.#quantity(TIME_UNITS, min, max);
  }

  /** Left as written: paths are resolved once every root is known. */
  path(): LocatedPath {
    return { path: this.word(), at: this.at };
  }

  /** A path that is a directive's only value. As in Kore, it needs no quotes for its spaces. */
  solePath(): LocatedPath {
    return { path: this.rest(), at: this.at };
  }

  exportName(): ExportName {
    return { name: this.word(), at: this.at };
  }

  optionalExportName(): ExportName | undefined {
    return this.more ? this.exportName() : undefined;
  }

  #quantity(units: Units, min: number, max: number): number {
    let word = this.word();
    if (/\d$/.test(word) && units.has(this.next)) word += this.word();
    const value = units.parse(word) ?? this.fail(`${quoted(word)} is not ${units.example}`);
    if (value >= min && value <= max) return value;
    return this.fail(`${quoted(word)} is not from ${units.format(min)} to ${units.format(max)}`);
  }
}

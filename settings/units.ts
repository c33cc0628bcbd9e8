// Sizes and times as people write them.

/** Without a unit, 1.024 may well mean 1024, so that is not taken for a fraction. */
const QUANTITY = /^(?!\d+\.\d{3}$)(\d+(?:\.\d+)?) ?([a-z]*)$/;

export class Units {
  readonly example: string;
  readonly #factors: Map<string, number>;
  /** The first name of each factor, largest first. */
  readonly #shown: [name: string, factor: number][];

  /** `names` has each factor's names, smallest factor first. `bare` is the factor of a number without a unit. */
  constructor(example: string, bare: number, names: [factor: number, ...names: [string, ...string[]]][]) {
    this.example = example;
    this.#factors = new Map([
      ["", bare],
      ...names.flatMap(([factor, ...all]) => all.map((name) => [name, factor] as const)),
    ]);
    this.#shown = names.map(([factor, name]): [string, number] => [name, factor]).reverse();
  }

  has(name: string): boolean {
    return name !== "" && this.#factors.has(name.toLowerCase());
  }

  parse(text: string): number | undefined {
    const [, amount, name = ""] = QUANTITY.exec(text.toLowerCase()) ?? [];
    const value = Number(amount) * (this.#factors.get(name) ?? Number.NaN);
    // 0 turns things off, so nothing else may round to it.
    return Number.isNaN(value) ? undefined : Math.round(value) || Math.ceil(value);
  }

  /** In the largest unit that leaves a whole number. */
  format(value: number): string {
    const [name, factor] = this.#shown.find(([, each]) => value >= each && value % each === 0) ?? ["", 1];
    return `${value / factor}${name}`;
  }
}

export const SIZE_UNITS = new Units("a size such as 4096, 16k or 10m", 1, [
  [1, "", "b"],
  [1024, "k", "kb", "kib"],
  [1024 ** 2, "m", "mb", "mib"],
  [1024 ** 3, "g", "gb", "gib"],
  [1024 ** 4, "t", "tb", "tib"],
]);

export const TIME_UNITS = new Units("a time such as 30, 500ms or 5m", 1000, [
  [1, "ms"],
  [1000, "s", "sec", "second", "seconds"],
  [60_000, "m", "min", "minute", "minutes"],
  [3_600_000, "h", "hour", "hours"],
  [86_400_000, "d", "day", "days"],
  [7 * 86_400_000, "w", "week", "weeks"],
  [365 * 86_400_000, "y", "year", "years"],
]);

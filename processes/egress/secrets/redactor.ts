// Puts placeholders back where a host repeats a secret. All text here is bytes, as Latin-1.

/** Text that the app must not see, and what it sees instead. */
export type Replacement = readonly [hidden: string, shown: string];

interface Form {
  pattern: string;
  shown: string;
}

/** The longest way to write one character: \\u002f. */
const LONGEST_ESCAPE = 7;
/** A shorter piece of base64 would be found in any text. */
const SHORTEST_BASE64 = 6;
const ENTITIES: Record<string, string> = { "&": "amp", "<": "lt", ">": "gt", '"': "quot", "'": "apos" };
/** Characters that stand for another: a space in a form, and base64's URL alphabet. */
const STAND_INS: Record<string, string> = { " ": "\\+", "+": "-", "/": "_" };

/** What keys are nearly always made of, with what escapes them. */
const TOKEN = /^[\w!#$%&*+./:;=@\\|~-]*$/;
const PRINTABLE = /^[ -~]*$/;

/** Matches the text as it is, or escaped for JSON, a URL or HTML. */
function patternOf(text: string): string {
  return text.replace(/[^A-Za-z\d]/g, (character) => {
    const code = character.charCodeAt(0);
    const hex = code.toString(16);
    const entity = [`#x${hex}`, `#0?${code}`, ENTITIES[character] ?? []].flat().join("|");
    const ways = [`%(?:25)?${hex}`, `&(?:${entity});`, `\\\\{1,2}u00${hex}`, `\\\\{0,3}\\x${hex}`];
    return `(?:${ways.concat(STAND_INS[character] ?? []).join("|")})`;
  });
}

/** Inside other base64, text has one of three spellings. A character at either end may hold bits of its neighbour. */
function base64PatternsOf(text: string): string[] {
  return [0, 1, 2].flatMap((offset) => {
    const bits = 8 * (offset + text.length);
    const core = btoa("\0".repeat(offset) + text).slice(Math.ceil((8 * offset) / 6), Math.floor(bits / 6));
    if (core.length < SHORTEST_BASE64) return [];
    const edge = "[\\w+/-]?";
    return `${offset > 0 ? edge : ""}${patternOf(core)}${bits % 6 > 0 ? `${edge}={0,2}` : ""}`;
  });
}

export class Redactor {
  readonly #pattern: RegExp;
  readonly #forms: Form[];
  /** No match is longer. */
  readonly #longest: number;
  /** By character code: whether a match could hold it. */
  readonly #isInside: boolean[];

  /** `secrets` are also found inside base64. `tokens` are base64 already, and come first. */
  constructor(secrets: readonly Replacement[], tokens: readonly Replacement[] = []) {
    // One value may start with another.
    const sorted = secrets.toSorted(([first], [second]) => second.length - first.length);
    const all = [...tokens, ...sorted];
    this.#forms = [
      ...all.map(([hidden, shown]) => ({ pattern: patternOf(hidden), shown })),
      ...sorted.flatMap(([hidden, shown]) =>
        base64PatternsOf(hidden).map((pattern) => ({ pattern, shown: btoa(shown) })),
      ),
    ];
    this.#pattern = compile(this.#forms);
    this.#longest = LONGEST_ESCAPE * 2 * Math.max(1, ...all.map(([hidden]) => hidden.length));
    const alphabet = all.every(([hidden]) => TOKEN.test(hidden)) ? TOKEN : PRINTABLE;
    this.#isInside = Array.from({ length: 256 }, (_unused, code) => alphabet.test(String.fromCharCode(code)));
  }

  whole(text: string): string {
    return this.#replace(text, text.length)[0];
  }

  /**
   * Returns what can be passed on now, and the rest, which must go ahead of the text that follows.
   *
   * The rest is the last word, whatever it spells. If only the start of a secret were held back, an app could guess
   * a secret letter by letter, by what a host's echo is slow to bring. A line's end is never held back.
   */
  part(text: string): [ready: string, rest: string] {
    const limit = Math.max(0, text.length - this.#longest);
    let end = text.length;
    while (end > limit && this.#isInside[text.charCodeAt(end - 1)]) end--;
    return this.#replace(text, end);
  }

  /** Replaces the matches that start before `end`. */
  #replace(text: string, end: number): [ready: string, rest: string] {
    const pattern = this.#pattern;
    let ready = "";
    let from = 0;
    pattern.lastIndex = 0;
    for (let match = pattern.exec(text); match && match.index < end; match = pattern.exec(text)) {
      const group = match.findIndex((found, index) => index > 0 && found !== undefined);
      ready += text.slice(from, match.index) + (this.#forms[group - 1] as Form).shown;
      from = pattern.lastIndex;
    }
    return [ready + text.slice(from, Math.max(from, end)), text.slice(Math.max(from, end))];
  }
}

/** Ignores case, which a host may change. */
function compile(forms: readonly Form[]): RegExp {
  try {
    const pattern = new RegExp(forms.map((form) => `(${form.pattern})`).join("|") || "(?!)", "gi");
    // V8 compiles it on first use, and again on the second.
    for (const _run of [1, 2]) pattern.test("");
    return pattern;
  } catch {
    // V8's own message quotes the pattern.
    throw new Error("it has too much punctuation to be found in responses");
  }
}

/** A stream may outlast a value, so it asks for the redactor each time. */
export interface RedactorSource {
  readonly redactor: Redactor;
}

/** Redacts one body or message, which arrives in pieces. */
export class StreamRedactor {
  readonly #source: RedactorSource;
  #held = "";

  constructor(source: RedactorSource) {
    this.#source = source;
  }

  /** Nothing is held back from the last piece. */
  next(piece: Buffer, isLast: boolean = false): Buffer {
    const text = this.#held + piece.toString("latin1");
    const { redactor } = this.#source;
    const [ready, rest] = isLast ? [redactor.whole(text), ""] : redactor.part(text);
    this.#held = rest;
    return Buffer.from(ready, "latin1");
  }
}

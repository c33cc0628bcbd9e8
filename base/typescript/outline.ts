// Reads the imports and names of JavaScript from its tokens. A parser would cost more than stripping the types does.
import tokensOf from "js-tokens";

export interface Binding {
  /** As the other module exports it: a name, "default" or "*". */
  name: string;
  local: string;
  /** Where it stands in the code, with the comma after it. */
  start: number;
  end: number;
}

export interface Import {
  specifier: string;
  isReexport: boolean;
  hasAttributes: boolean;
  bindings: Binding[];
}

const NAME = String.raw`[\p{ID_Continue}$]+`;
const START = String.raw`(?<![\p{ID_Continue}$.#])`;
const IMPORT = new RegExp(
  String.raw`${START}(import|export)\b(?:((?:\s*${NAME}\s*,)?\s*(?:\{[^{}]*\}|\*(?:\s*as\s+${NAME})?)|\s+${NAME}(?=\s))\s*from)?\s*("_*")(\s*with\b)?`,
  "dgu",
);
const BINDING = new RegExp(String.raw`(${NAME}|\*|"_*")(?:\s*\bas\s+(${NAME}|"_*"))?\s*,?`, "gu");
/** Leaves out `a.name`, and `{ name: a }`. */
const REFERENCE = new RegExp(String.raw`[{,]\s*${NAME}\s*:|(?<![.\d])\.\s*${NAME}|(${NAME})`, "gu");

export class Outline {
  readonly imports: Import[] = [];
  /** The code with comments and the text of literals blanked. Everything keeps its place. */
  readonly bare: string;
  #references?: Map<string, number>;

  constructor(code: string) {
    let bare = "";
    for (const { type, value } of tokensOf(code)) {
      if (type === "StringLiteral") bare += `"${"_".repeat(Math.max(value.length - 2, 0))}"`.slice(0, value.length);
      else if (type.endsWith("Comment")) bare += " ".repeat(value.length);
      else if (type.includes("Template") || type === "RegularExpressionLiteral") bare += "`".repeat(value.length);
      else bare += value;
    }
    this.bare = bare;
    for (const match of bare.matchAll(IMPORT)) {
      const [, keyword, clause = "", , attributes] = match;
      const [clauseStart = 0] = match.indices?.[2] ?? [];
      const [start = 0, end = 0] = match.indices?.[3] ?? [];
      const brace = clause.indexOf("{");
      const bindings = [...clause.matchAll(BINDING)].map(({ 0: text, 1: name = "", 2: local = name, index }) => ({
        name: name === "*" || (brace >= 0 && index > brace) ? name : "default",
        local,
        start: clauseStart + index,
        end: clauseStart + index + text.length,
      }));
      const specifier = code.slice(start + 1, end - 1);
      this.imports.push({ specifier, isReexport: keyword === "export", hasAttributes: !!attributes, bindings });
    }
  }

  /** `pattern` is a regular expression that starts at the beginning of a word. */
  has(pattern: string): boolean {
    return new RegExp(`(?<![\\w$.#])(?:${pattern})`).test(this.bare);
  }

  get hasModuleSyntax(): boolean {
    return this.imports.length > 0 || this.has(String.raw`export(\s*[{*]|\s+[a-z])|import\s*\.\s*meta\b`);
  }

  /** How often a name stands where it could be a variable, its declaration included. */
  count(name: string): number {
    if (!this.#references) {
      this.#references = new Map();
      for (const [, each] of this.bare.matchAll(REFERENCE)) {
        if (each) this.#references.set(each, (this.#references.get(each) ?? 0) + 1);
      }
    }
    return this.#references.get(name) ?? 0;
  }

  /** The names in each `export { ... }` that has no `from`. */
  get listedExports(): string[] {
    return [...this.bare.matchAll(/(?<![\w$.#])export\s*\{([^{}]*)\}(?!\s*from\b)/g)].flatMap(([, list = ""]) =>
      [...list.matchAll(BINDING)].map(([, name = ""]) => name),
    );
  }
}

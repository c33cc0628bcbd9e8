import { type Place, placesOf } from "./html-places.ts";

/** What a template takes. Null and undefined leave nothing, and so do booleans outside an attribute. */
export type HtmlValue =
  | Html
  | string
  | number
  | bigint
  | boolean
  | null
  | undefined
  | Iterable<HtmlValue>
  | AsyncIterable<HtmlValue>
  | PromiseLike<HtmlValue>;

/** Finished markup, or a promise or an async iterable of more values. */
type Piece = string | Promise<unknown> | AsyncIterable<unknown>;

const ENTITIES: Record<string, string> = { "&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "'": "&#39;" };
const SAFE_SCHEMES = ["http:", "https:", "mailto:", "tel:"];

const placesByTemplate = new WeakMap<TemplateStringsArray, Place[]>();

/** Markup. As a response it is sent as text/html, and streamed if any of it has to be waited for. */
export class Html implements AsyncIterable<string> {
  readonly #pieces: Piece[] = [];
  /** True if it has no interpolated values. It is then trusted in any position, inside tags too. */
  #isLiteral = false;

  // These are static so that applications do not find them on markup.

  static literal(markup: string): Html {
    const result = new Html();
    result.#append(markup);
    result.#isLiteral = true;
    return result;
  }

  static fill(strings: readonly string[], places: readonly Place[], values: readonly unknown[]): Html {
    const result = Html.literal(strings[0] as string);
    result.#isLiteral = places.length === 0;
    // A promise that rejects before it is awaited, or after the template has thrown, must not crash the worker.
    for (const value of values) if (value instanceof Promise) value.catch(() => {});
    for (const [index, place] of places.entries()) {
      const value = values[index];
      if (place === "text") result.#add(value);
      else result.#append(value instanceof Html && value.#isLiteral ? String(value) : formatInTag(value, place));
      result.#append(strings[index + 1] as string);
    }
    return result;
  }

  static isComplete(markup: Html): boolean {
    return markup.#pieces.every((piece) => typeof piece === "string");
  }

  async *[Symbol.asyncIterator](): AsyncIterator<string> {
    for (const piece of this.#pieces) {
      if (typeof piece === "string") yield piece;
      else for await (const value of piece instanceof Promise ? [piece] : piece) yield* new Html().#add(value);
    }
  }

  /** Resolves with the whole markup. */
  async text(): Promise<string> {
    return (await Array.fromAsync(this)).join("");
  }

  /** Throws if any of it has to be waited for. */
  toString(): string {
    if (!Html.isComplete(this)) throw new TypeError("this html holds a promise or an async iterable; await its text()");
    return this.#pieces.join("");
  }

  toJSON(): string {
    return this.toString();
  }

  #add(value: unknown): this {
    if (value === undefined || value === null || typeof value === "boolean") return this;
    if (typeof value !== "object") this.#append(escapeText(textOf(value)));
    else if (value instanceof Html) for (const piece of value.#pieces) this.#append(piece);
    else if (Symbol.asyncIterator in value) this.#append(value as AsyncIterable<unknown>);
    else if (Symbol.iterator in value && !ArrayBuffer.isView(value)) {
      for (const each of value as Iterable<unknown>) this.#add(each);
    } else if (typeof (value as PromiseLike<unknown>).then === "function") {
      const promise = Promise.resolve(value);
      promise.catch(() => {});
      this.#append(promise);
    } else throw unfit(value);
    return this;
  }

  #append(piece: Piece): void {
    const last = this.#pieces.at(-1);
    if (typeof piece === "string" && typeof last === "string") this.#pieces[this.#pieces.length - 1] = last + piece;
    else if (piece !== "") this.#pieces.push(piece);
  }
}

/**
 * A template tag that escapes each value for where it stands, and throws where escaping would not be enough.
 *
 * @example
 * return html`<ul>${notes.map((note) => html`<li><a href="/notes/${note.id}">${note.title}</a></li>`)}</ul>`;
 */
export function html(strings: TemplateStringsArray, ...values: HtmlValue[]): Html {
  if (!Array.isArray(strings?.raw) || !Object.isFrozen(strings)) {
    throw new TypeError("html is a template tag: write html`...`, without parentheses");
  }
  return Html.fill(strings, placesByTemplate.getOrInsertComputed(strings, placesOf), values);
}

/** Markup that is neither escaped nor checked. Never pass it user input. */
export function unsafeHtml(markup: string): Html {
  if (typeof markup !== "string") throw new TypeError(`unsafeHtml takes a string, not ${typeof markup}`);
  return Html.literal(markup);
}

function formatInTag(value: unknown, place: Exclude<Place, "text">): string {
  if (value === undefined || value === null) return "";
  if (typeof place === "object") {
    if (value === false || value === "") return "";
    if (typeof value === "number" || typeof value === "bigint") return String(value);
    throw new TypeError(`escaping cannot make a value safe in ${place.unsafe}; put it in a quoted data- attribute`);
  }
  const text = textOf(value);
  if (place === "rest of url") return escapeText(encodeURIComponent(text.toWellFormed()));
  const isRefused = place === "url" && !SAFE_SCHEMES.includes(URL.parse(text, "https://host/")?.protocol ?? "");
  return isRefused ? "about:invalid" : escapeText(text);
}

function textOf(value: unknown): string {
  if (typeof value === "object" || typeof value === "function" || typeof value === "symbol") throw unfit(value);
  return String(value);
}

function unfit(value: unknown): TypeError {
  return new TypeError(`this ${Object(value).constructor?.name ?? "object"} cannot stand here in html; give a string`);
}

function escapeText(text: string): string {
  return text.replace(/[&<>"']/g, (character) => ENTITIES[character] as string);
}

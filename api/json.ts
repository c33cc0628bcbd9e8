import { checkJsonDepth } from "../base/json-depth.ts";
import { RequestError } from "./request-error.ts";

/** A bigint stands for an integer that a number could not hold exactly. */
export type JsonValue = null | boolean | number | bigint | string | JsonValue[] | { [name: string]: JsonValue };

/** What `findJson` can be asked for, and what it then returns. */
export interface JsonTypes {
  object: { [name: string]: JsonValue };
  array: JsonValue[];
  string: string;
  boolean: boolean;
  null: null;
  /** Any finite number, rounded if need be. */
  number: number;
  /** A whole number that a number holds exactly. */
  integer: number;
  int64: bigint;
  uint64: bigint;
}

/** Uncaught, it gives 400 with its message. */
export class JsonError extends RequestError {
  override readonly name: string = "JsonError";
  readonly code: "malformed" | "not-found" | "wrong-type";

  constructor(code: JsonError["code"], message: string) {
    super(400, message);
    this.code = code;
  }
}

type Key = string | number;

interface Kind<T> {
  noun: string;
  /** Undefined if the value is of another kind. */
  read(value: unknown): T | undefined;
}

const UTF8 = new TextDecoder("utf-8", { fatal: true });
const MAY_BE_INEXACT = /\d{16}/;
/** Enough for 64 bits. Making a BigInt of any length would take more than linear time. */
const INTEGER = /^-?\d{1,20}$/;
const SEGMENT = /^([^[\]]*)((?:\[\d+\])*)$/;

const KINDS: { [Type in keyof JsonTypes]: Kind<JsonTypes[Type]> } = {
  object: kind("an object", isObject),
  array: kind("an array", Array.isArray),
  string: kind("a string", (value) => typeof value === "string"),
  boolean: kind("true or false", (value) => typeof value === "boolean"),
  null: kind("null", (value) => value === null),
  number: {
    noun: "a number",
    read: (value) => (typeof value === "bigint" || Number.isFinite(value) ? Number(value) : undefined),
  },
  integer: wholeKind(-(2n ** 53n - 1n), 2n ** 53n - 1n, Number),
  int64: wholeKind(-(2n ** 63n), 2n ** 63n - 1n, BigInt),
  uint64: wholeKind(0n, 2n ** 64n - 1n, BigInt),
};

/**
 * As JSON.parse, but an integer of up to 20 digits that a number would round becomes a bigint.
 *
 * @example
 * const order = parseJson(await req.bytes());
 */
export function parseJson(source: string | Uint8Array): JsonValue {
  if (typeof source !== "string" && !(source instanceof Uint8Array)) {
    throw new TypeError(`parseJson takes a string or bytes, not ${typeof source}`);
  }
  try {
    const text = typeof source === "string" ? source : UTF8.decode(source);
    checkJsonDepth(text);
    // A reviver is several times slower, so only text that may need one gets it.
    return JSON.parse(text, MAY_BE_INEXACT.test(text) ? keepExact : undefined);
  } catch (error) {
    throw new JsonError("malformed", `cannot read the JSON: ${(error as Error).message}`);
  }
}

function keepExact(_key: string, value: unknown, { source = "" }: { source?: string } = {}): unknown {
  return typeof value === "number" && !Number.isSafeInteger(value) && INTEGER.test(source) ? BigInt(source) : value;
}

/**
 * The value at a path, which must be of this type. `default` stands in for one that is absent, but not for a bad one.
 *
 * @param path As in "items[0]/id", or a list of names and indexes, in which a name may hold any character.
 * @example
 * const id = findJson(order, "items[0]/id", "uint64");
 */
export function findJson<Type extends keyof JsonTypes, Default = never>(
  root: unknown,
  path: string | readonly Key[],
  type: Type,
  options: { default?: Default } = {},
): JsonTypes[Type] | Default {
  if (!Object.hasOwn(KINDS, type)) throw new TypeError(`"${type}" is not one of ${Object.keys(KINDS).join(", ")}`);
  const keys = typeof path === "string" ? keysOf(path) : path;
  const read = <T>(value: unknown, { noun, read }: Kind<T>, depth: number): T => {
    const result = read(value);
    if (result === undefined) throw new JsonError("wrong-type", `${describe(keys.slice(0, depth))} must be ${noun}`);
    return result;
  };

  let value = root;
  for (const [depth, key] of keys.entries()) {
    if (value === undefined) break;
    const parent = read<object>(value, typeof key === "number" ? KINDS.array : KINDS.object, depth);
    value = Object.hasOwn(parent, key) ? Reflect.get(parent, key) : undefined;
  }
  if (value !== undefined) return read(value, KINDS[type], keys.length);
  if ("default" in options) return options.default as Default;
  throw new JsonError("not-found", `${describe(keys)} is missing`);
}

function keysOf(path: string): Key[] {
  if (path === "") return [];
  return path.split("/").flatMap((segment) => {
    const [, name, indexes = ""] = SEGMENT.exec(segment) ?? [];
    if (!name && !indexes) throw new TypeError(`${JSON.stringify(path)} is not a path such as "a/b[0]/c"`);
    return [...(name ? [name] : []), ...(indexes.match(/\d+/g) ?? []).map(Number)];
  });
}

function describe(keys: readonly Key[]): string {
  const path = keys.map((key, depth) => (typeof key === "number" ? `[${key}]` : depth === 0 ? key : `/${key}`));
  return keys.length === 0 ? "the JSON value" : `the JSON value ${JSON.stringify(path.join(""))}`;
}

export function isObject(value: unknown): value is JsonTypes["object"] {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

function kind<T>(noun: string, test: (value: unknown) => value is T): Kind<T> {
  return { noun, read: (value) => (test(value) ? value : undefined) };
}

/** Accepts integers from `min` to `max`. A number beyond the safe range has been rounded already, and is refused. */
function wholeKind<T>(min: bigint, max: bigint, convert: (value: bigint) => T): Kind<T> {
  return {
    noun: `a whole number from ${min} to ${max}`,
    read(value: unknown): T | undefined {
      const whole = Number.isSafeInteger(value) ? BigInt(value as number) : value;
      return typeof whole === "bigint" && whole >= min && whole <= max ? convert(whole) : undefined;
    },
  };
}

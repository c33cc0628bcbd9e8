// A plain copy of an error loses its name and its fields, `code` among them.
import { inspect } from "node:util";
import { deserialize, serialize } from "node:v8";
import { RequestError } from "../../../../api/request-error.ts";

/** Causes can form a circle. */
const MAX_DEPTH = 8;
const CLASSES = [RequestError, AggregateError, EvalError, RangeError, ReferenceError, SyntaxError, TypeError, URIError];

export type PackedError =
  | { kind: number; fields: [name: string, value: PackedError, enumerable: boolean][] }
  | { list: PackedError[] }
  | { copy: Uint8Array };

/** Takes whatever was thrown. A part that cannot be copied becomes its description. */
export function packError(thrown: unknown, depth: number = 0): PackedError {
  const pack = (part: unknown): PackedError => packError(part, depth + 1);
  if (depth < MAX_DEPTH && Array.isArray(thrown)) return { list: thrown.map(pack) };
  if (depth < MAX_DEPTH && thrown instanceof Error) {
    const names = new Set(["name", "message", ...Object.getOwnPropertyNames(thrown)]);
    const enumerable = Object.keys(thrown);
    return {
      kind: CLASSES.findIndex((candidate) => thrown instanceof candidate),
      fields: [...names].map((name) => [name, pack(Reflect.get(thrown, name)), enumerable.includes(name)]),
    };
  }
  try {
    return { copy: serialize(thrown) };
  } catch {
    return { copy: serialize(inspect(thrown)) };
  }
}

export function unpackError(packed: PackedError): unknown {
  if ("copy" in packed) return deserialize(packed.copy);
  if ("list" in packed) return packed.list.map(unpackError);
  const error: Error = Reflect.construct(Error, [], CLASSES[packed.kind] ?? Error);
  for (const [name, value, enumerable] of packed.fields) {
    Object.defineProperty(error, name, { value: unpackError(value), enumerable, writable: true, configurable: true });
  }
  return error;
}

import type { BigIntType, NumberOptions, NumberType } from "../../../../api/request.ts";
import { RequestError } from "../../../../api/request-error.ts";

export type Numeric = number | bigint;
export type NumericType = NumberType | BigIntType;

interface Kind {
  syntax: RegExp;
  noun: string;
  parse(text: string): Numeric;
  min: Numeric;
  max: Numeric;
}

/** The length is bounded because making a BigInt takes more than linear time. */
const WHOLE = { syntax: /^[+-]?\d{1,64}$/, noun: "a whole number" };
const SMALL = { ...WHOLE, parse: (text: string): number => Number(text) || 0 };
const LARGE = { ...WHOLE, parse: BigInt };
const DECIMAL = { syntax: /^[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?$/i, noun: "a number", parse: Number };
const FLOAT_MAX = (2 - 2 ** -23) * 2 ** 127;

const KINDS: Record<NumericType, Kind> = {
  int16: { ...SMALL, min: -(2 ** 15), max: 2 ** 15 - 1 },
  uint16: { ...SMALL, min: 0, max: 2 ** 16 - 1 },
  int32: { ...SMALL, min: -(2 ** 31), max: 2 ** 31 - 1 },
  uint32: { ...SMALL, min: 0, max: 2 ** 32 - 1 },
  int64: { ...LARGE, min: -(2n ** 63n), max: 2n ** 63n - 1n },
  uint64: { ...LARGE, min: 0n, max: 2n ** 64n - 1n },
  float: { ...DECIMAL, min: -FLOAT_MAX, max: FLOAT_MAX },
  double: { ...DECIMAL, min: -Number.MAX_VALUE, max: Number.MAX_VALUE },
};

/** Gives 400 if the text is missing or invalid. `what` names the value in that message. */
export function readNumber(
  what: string,
  text: string | undefined,
  type: NumericType,
  options: NumberOptions<Numeric> = {},
): Numeric {
  if (!Object.hasOwn(KINDS, type)) throw new TypeError(`"${type}" is not one of ${Object.keys(KINDS).join(", ")}`);
  if (!text) return options.default ?? missing(what);
  const kind = KINDS[type];
  // A bound that is NaN is kept, and refuses everything.
  const min = options.min === undefined || options.min < kind.min ? kind.min : options.min;
  const max = options.max === undefined || options.max > kind.max ? kind.max : options.max;
  const value = kind.syntax.test(text) ? kind.parse(text) : Number.NaN;
  if (value >= min && value <= max) return value;
  throw new RequestError(400, `${what} must be ${kind.noun} from ${min} to ${max}`);
}

export function missing(what: string): never {
  throw new RequestError(400, `${what} is missing`);
}

// How the text of a column becomes a value, where pg's own way would change it.
import type { CustomTypesConfig } from "pg";
import { driver } from "./driver.ts";
import { parseInterval } from "./interval.ts";

type Parser = (text: string) => unknown;

const Oid = {
  text: 25,
  textArray: 1009,
  date: 1082,
  timestamp: 1114,
  timestampArray: 1115,
  dateArray: 1182,
  timestamptz: 1184,
  timestamptzArray: 1185,
  interval: 1186,
  intervalArray: 1187,
  numericArray: 1231,
};
const ISO_DATE = /^(?:\d{4,}-|-?infinity)/;

const builtIn = (oid: number): Parser => driver().types.getTypeParser(oid);

/** The other styles name a time zone only by its abbreviation, and do not show whether the day or the month is first. */
function inIsoStyle(oid: number): Parser {
  const parse = builtIn(oid);
  return (text) => {
    if (ISO_DATE.test(text)) return parse(text);
    throw new Error("a date is not in the ISO style; change DateStyle in a query of its own");
  };
}

function intervals(): Parser {
  const parse = builtIn(Oid.interval) as (text: string) => object;
  return (text) => parseInterval(text, parse);
}

function arrayOf(parse: Parser): Parser {
  const convert = (item: unknown): unknown =>
    Array.isArray(item) ? item.map(convert) : item === null ? null : parse(item as string);
  const split = builtIn(Oid.textArray);
  return (text) => convert(split(text));
}

/** pg would round a numeric[] to doubles, and make a date an instant that falls on another day in UTC. */
const PARSERS: Record<number, () => Parser> = {
  [Oid.numericArray]: () => builtIn(Oid.textArray),
  [Oid.date]: () => inIsoStyle(Oid.text),
  [Oid.dateArray]: () => arrayOf(inIsoStyle(Oid.text)),
  [Oid.timestamp]: () => inIsoStyle(Oid.timestamp),
  [Oid.timestampArray]: () => arrayOf(inIsoStyle(Oid.timestamp)),
  [Oid.timestamptz]: () => inIsoStyle(Oid.timestamptz),
  [Oid.timestamptzArray]: () => arrayOf(inIsoStyle(Oid.timestamptz)),
  [Oid.interval]: intervals,
  [Oid.intervalArray]: () => arrayOf(intervals()),
};

export const types: CustomTypesConfig = { getTypeParser: (oid: number) => PARSERS[oid]?.() ?? builtIn(oid) };

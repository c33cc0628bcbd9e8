// Reads an interval in any IntervalStyle. Each style can be told from its text, so no setting has to be relied on.

/** Years, months, days, hours, minutes and seconds, each with its own sign. Seconds may have a fraction. */
type Parts = (string | undefined)[];

const ISO_8601 = /^P(?:(-?\d+)Y)?(?:(-?\d+)M)?(?:(-?\d+)D)?(?:T(?:(-?\d+)H)?(?:(-?\d+)M)?(?:(-?[\d.]+)S)?)?$/;
const SQL_STANDARD = /^(?:([+-]?)(\d+)-(\d+) ?)?(?:([+-]?)(\d+)(?: |$))?(?:([+-]?)(\d+):(\d+):([\d.]+))?$/;
const UNITS = ["year", "mon", "day", "hour", "min", "sec"];

/** `parse` reads the default style, "postgres". */
export function parseInterval(text: string, parse: (text: string) => object): object | number {
  if (text.endsWith("infinity")) return text.startsWith("-") ? -Infinity : Infinity;
  const parts = ISO_8601.exec(text)?.slice(1) ?? verboseParts(text) ?? standardParts(text);
  if (!parts) return parse(text);
  const [years, months, days, ...time] = UNITS.map((_unit, index) => parts[index] ?? "0");
  const [hours, minutes = "", seconds = ""] = time.map((part) => part.replace("-", ""));
  const sign = time.some((part) => Number(part) < 0) ? "-" : "+";
  const clock = `${sign}${hours}:${minutes.padStart(2, "0")}:${seconds.replace(/^\d(?!\d)/, "0$&")}`;
  const interval = parse(`${years} years ${months} mons ${days} days ${clock}`);
  return Object.defineProperty(interval, "toPostgres", { value: toSignedText, configurable: true, writable: true });
}

/** As a parameter. Under sql_standard, a leading minus would apply to every field that has no sign of its own. */
function toSignedText(this: object): string {
  return Object.getPrototypeOf(this)
    .toPostgres.call(this)
    .replace(/(^| )(?=\d)/g, "$1+");
}

function verboseParts(text: string): Parts | undefined {
  if (!text.startsWith("@")) return undefined;
  const parts = UNITS.map((unit) => new RegExp(`(\\S+) ${unit}`).exec(text)?.[1]);
  return text.endsWith(" ago") ? parts.map((part) => part && `-${part}`.replace("--", "")) : parts;
}

function standardParts(text: string): Parts | undefined {
  const match = SQL_STANDARD.exec(text);
  if (!match) return undefined;
  const [, yearSign, years, months, daySign, days, ownTimeSign, ...time] = match;
  const signed = (sign: string | undefined, parts: Parts): Parts =>
    parts.map((part) => (part && sign === "-" ? `-${part}` : part));
  return [...signed(yearSign, [years, months]), ...signed(daySign, [days]), ...signed(ownTimeSign || daySign, time)];
}

// The one form of a path: the settings store it, and requests are matched in it.

const NEEDS_WORK = /[^\x21-\x7e]|[%#]|\/[/.]/;
const CONTROL = /\p{Cc}/u;

/** Decodes once, then removes empty and dot segments. Undefined if the path is malformed or climbs above "/". */
export function normalisePath(raw: string): string | undefined {
  if (!raw.startsWith("/")) return undefined;
  if (!NEEDS_WORK.test(raw)) return raw;
  if (raw.includes("#")) return undefined;
  let decoded: string;
  try {
    decoded = decodeURIComponent(raw.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16)}`));
  } catch {
    return undefined;
  }
  if (CONTROL.test(decoded)) return undefined;

  const kept: string[] = [];
  for (const segment of decoded.split("/")) {
    if (segment === ".." && kept.pop() === undefined) return undefined;
    if (segment !== "" && segment !== "." && segment !== "..") kept.push(segment);
  }
  const endsInSlash = kept.length > 0 && /\/\.{0,2}$/.test(decoded);
  return `/${kept.join("/")}${endsInSlash ? "/" : ""}`;
}

const { rawJSON } = JSON as JSON & { rawJSON(text: string): unknown };

/** A BigInt becomes a number with all its digits. */
export function toJson(value: unknown): string {
  let text: string | undefined;
  try {
    text = JSON.stringify(value);
  } catch {
    // A replacer is several times slower, so only values that need one get it. Any other failure comes again.
    text = JSON.stringify(value, (_key, each) => (typeof each === "bigint" ? rawJSON(String(each)) : each));
  }
  if (text === undefined) throw new TypeError(`this ${typeof value} has no form in JSON`);
  return text;
}

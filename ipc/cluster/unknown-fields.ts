/**
 * The dotted names of what `value` has and `other` lacks, at any depth. Between a schema's input and its output, those
 * are the fields that the schema does not know.
 */
export function fieldsOnlyIn(value: unknown, other: unknown, prefix: string = ""): string[] {
  if (value === other || !isObject(value) || !isObject(other)) return [];
  return Object.entries(value).flatMap(([name, field]) => {
    if (field === undefined) return [];
    const counterpart = Object.hasOwn(other, name) ? other[name] : undefined;
    return counterpart === undefined ? [prefix + name] : fieldsOnlyIn(field, counterpart, `${prefix}${name}.`);
  });
}

/** Throws if there are any: one of them may be a protection. */
export function refuseUnknown(names: readonly string[]): void {
  if (names.length === 0) return;
  const listed = names.slice(0, 10).join(", ").slice(0, 500);
  throw new Error(`the front uses ${listed}, which this minion's Redoubt does not know; upgrade the minion`);
}

export function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null;
}

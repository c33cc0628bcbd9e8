// Separates the headers that a proxy passes on from those that apply to one connection (RFC 9110, section 7.6.1).

const HOP_BY_HOP = new Set([
  "connection",
  "keep-alive",
  "proxy-authenticate",
  "proxy-authorization",
  "proxy-connection",
  "te",
  "trailer",
  "transfer-encoding",
  "upgrade",
]);

/** Calls `visit`, with the name in lower case, for each header that is meant for more than one connection. */
export function forEachEndToEnd(raw: readonly string[], visit: (name: string, value: string) => void): void {
  const names = raw.map((text, index) => (index % 2 === 0 ? text.toLowerCase() : ""));
  const listed = names.flatMap((name, index) =>
    name === "connection" ? (raw[index + 1] as string).toLowerCase().split(/[ \t]*,[ \t]*/) : [],
  );
  for (let index = 0; index < raw.length; index += 2) {
    const name = names[index] as string;
    if (!HOP_BY_HOP.has(name) && !listed.includes(name)) visit(name, raw[index + 1] as string);
  }
}

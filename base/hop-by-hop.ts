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
  const listed = listedInConnection(raw);
  for (let index = 0; index < raw.length; index += 2) {
    const name = (raw[index] as string).toLowerCase();
    if (!HOP_BY_HOP.has(name) && !listed?.includes(name)) visit(name, raw[index + 1] as string);
  }
}

/** Undefined for the usual "connection: keep-alive", which names nothing that would be passed on. */
function listedInConnection(raw: readonly string[]): string[] | undefined {
  let listed: string[] | undefined;
  for (let index = 0; index < raw.length; index += 2) {
    const name = raw[index] as string;
    const value = raw[index + 1] as string;
    if (name.length !== "connection".length || value === "keep-alive" || name.toLowerCase() !== "connection") continue;
    listed ??= [];
    for (const item of value.toLowerCase().split(",")) listed.push(item.trim());
  }
  return listed;
}

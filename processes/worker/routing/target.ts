// Reads the host, the path and the query of a request. Every rule sees the one form that is made here.

const MAX_HOST = 253;
const AUTHORITY = /^(?:([\w.~-]+)|\[([\da-f:.]+)\])(?::\d*)?$/i;
const ABSOLUTE_FORM = /^https?:\/\/([^/?]*)(.*)$/i;
const NEEDS_WORK = /[^\x21-\x7e]|[%#]|\/[/.]/;
const CONTROL = /\p{Cc}/u;

let lastAuthority = "";
let lastHost: string | undefined;

/** In lower case, without the port, brackets or a final dot. Undefined if it is malformed. */
export function hostOf(authority: string): string | undefined {
  if (authority !== lastAuthority) {
    const [, name, address] = AUTHORITY.exec(authority) ?? [];
    const host = (name ?? address)?.toLowerCase().replace(/\.$/, "");
    lastAuthority = authority;
    lastHost = host && host.length <= MAX_HOST ? host : undefined;
  }
  return lastHost;
}

/** Splits the form of target that proxies are sent, which RFC 9112 has servers accept too. */
export function splitAbsoluteForm(target: string): { authority: string; rest: string } | undefined {
  const [, authority, rest = ""] = ABSOLUTE_FORM.exec(target) ?? [];
  return authority === undefined ? undefined : { authority, rest: rest.startsWith("/") ? rest : `/${rest}` };
}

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

// Reads the host, the path and the query of a request. Every rule sees the one form that comes from here.

const PLAIN_PATH = /^[\w./~-]*$/;
const MAX_HOST = 253;
const AUTHORITY = /^(?:([\w.~-]+)|\[([\da-f:.]+)\])(?::\d*)?$/i;
const ABSOLUTE_FORM = /^https?:\/\/([^/?]*)(.*)$/i;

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

/** Spells a decoded path so that no parser finds a separator in it that the rules did not see. */
export function encodePath(path: string): string {
  return PLAIN_PATH.test(path) ? path : encodeURI(path).replace(/[?#;]/g, encodeURIComponent);
}

export function encodeByte(byte: string): string {
  return `%${Buffer.from(byte, "latin1").toString("hex").toUpperCase()}`;
}

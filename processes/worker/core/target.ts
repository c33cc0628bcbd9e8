// Parses and encodes the host and the target of a request.

const PLAIN_PATH = /^[\w./~-]*$/;
const MAX_HOST = 253;
const AUTHORITY = /^(?:([\w.~-]+)|\[([\da-f:.]+)\])(?::\d*)?$/i;
const ABSOLUTE_FORM = /^https?:\/\/([^/?]*)(.*)$/i;

// A cache on the hot path: consecutive requests usually name the same host.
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

/** A host as a URL has it. */
export function bracketed(host: string): string {
  return host.includes(":") ? `[${host}]` : host;
}

/** Splits an absolute-form target (http://host/path), which RFC 9112 requires servers to accept. */
export function splitAbsoluteForm(target: string): { authority: string; rest: string } | undefined {
  const [, authority, rest = ""] = ABSOLUTE_FORM.exec(target) ?? [];
  return authority === undefined ? undefined : { authority, rest: rest.startsWith("/") ? rest : `/${rest}` };
}

/** Percent-encodes a decoded path, so that no later parser finds a separator in it that routing did not see. */
export function encodePath(path: string): string {
  return PLAIN_PATH.test(path) ? path : encodeURI(path).replace(/[?#;]/g, encodeURIComponent);
}

/** How much of a path as sent has as many slashes as `prefix`, which ends with one. 0 if it has too few. */
export function sentPrefixLength(sent: string, prefix: string): number {
  if (sent.startsWith(prefix)) return prefix.length;
  let length = 0;
  for (let slashes = prefix.split("/").length - 1; slashes > 0; slashes--) {
    length = sent.indexOf("/", length) + 1;
    if (length === 0) break;
  }
  return length;
}

export function encodeByte(byte: string): string {
  return `%${Buffer.from(byte, "latin1").toString("hex").toUpperCase()}`;
}

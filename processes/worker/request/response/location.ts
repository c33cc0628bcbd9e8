// Fills in the target of a redirect. Text from the request can never make it lead to another site.
import { bracketed, encodeByte, encodePath } from "../../core/target.ts";

const PLACEHOLDER = /\$(?:qs|host\b|[1-9])/g;
/** The scheme and the authority, without the placeholders that follow a complete host and so begin the path. */
const ORIGIN = /^(?:[a-z][a-z\d+.-]*:)?\/\/(?:\$host\b|\$(?:qs|[1-9])(?=[^/?#$])|[^/?#$]|(?<=[/.:@-])\$(?:qs|[1-9]))*/i;
const LABEL = /^[\w-]+$/;
const UNSAFE_IN_QUERY = /[^\w.~!$&'()*+,;=:@/?%[\]-]/g;

/** Returns undefined if a capture is not valid in its place, such as in a host name. */
export type Location = (captures: readonly (string | undefined)[], query: string, host: string) => string | undefined;

/** Escapes only what a header cannot hold. For a target written in the configuration. */
export function encodeLiteral(target: string): string {
  return target.toWellFormed().replace(/[^!-~]+/g, encodeURIComponent);
}

export function compileLocation(target: string): Location {
  const template = encodeLiteral(target);
  const origin = ORIGIN.exec(template)?.[0] ?? "";
  const rest = template.slice(origin.length);
  const hasScheme = /^[a-z][a-z\d+.-]*:/i.test(rest);
  const endOfPath = rest.search(/[?#]|$/);

  return (captures, query, host) => {
    const supplied = (placeholder: string): string => {
      if (placeholder === "$host") return bracketed(host);
      return placeholder === "$qs" ? query : (captures[Number(placeholder[1]) - 1] ?? "");
    };
    // The host has been validated, and has matched the domain.
    const fitsOrigin = (placeholder: string): boolean =>
      placeholder === "$host" ? host !== "" : LABEL.test(supplied(placeholder));
    if (origin.match(PLACEHOLDER)?.every(fitsOrigin) === false) return undefined;

    const filled = (query === "" ? rest.replace(/[?&]\$qs(?=#|$)/, "") : rest).replace(PLACEHOLDER, (found, offset) => {
      if (found === "$qs") return query.replace(UNSAFE_IN_QUERY, encodeByte);
      return offset < endOfPath ? encodePath(supplied(found)) : encodeURIComponent(supplied(found));
    });
    if (origin !== "") return origin.replace(PLACEHOLDER, supplied) + (/^[^/?#]/.test(filled) ? `/${filled}` : filled);
    if (hasScheme) return filled;
    // Two slashes would begin a host, and a colon in the first segment would end a scheme.
    return /^[^/?#]*:/.test(filled) ? `./${filled}` : filled.replace(/^\/\/+/, "/") || "/";
  };
}

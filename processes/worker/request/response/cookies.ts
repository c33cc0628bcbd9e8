import type * as Cookie from "cookie";
import type { CookieOptions } from "../../../../api/request.ts";
import { lazy } from "../../../../base/lazy.ts";
import { libraries } from "../../runtime/application/libraries.ts";

const MAX_SIZE = 4096;
const BEYOND_ASCII = /[\x80-\uffff]/;

const cookieLibrary = lazy(() => libraries.load<typeof Cookie>("cookie"));

/** The table has no prototype. Of two cookies with one name, the first counts. */
export function parseCookies(header: string | undefined): Record<string, string | undefined> {
  if (header === undefined) return Object.create(null);
  return cookieLibrary().parseCookie(BEYOND_ASCII.test(header) ? Buffer.from(header, "latin1").toString() : header);
}

/** The value of a set-cookie header. Throws for a cookie that browsers would drop without a word. */
export function formatCookie(name: string, value: string, options: CookieOptions): string {
  const { path = "/", secure = true, httpOnly = true, sameSite = "lax", domain, partitioned } = options;
  const refuse = (problem: string): never => {
    throw new TypeError(`the cookie ${JSON.stringify(name)} ${problem}`);
  };
  if (typeof value !== "string") refuse(`needs a string as its value, not ${typeof value}`);
  if (!secure && (sameSite === "none" || partitioned || /^__(?:secure|host)-/i.test(name))) refuse("must be secure");
  if (/^__host-/i.test(name) && (domain || path !== "/")) refuse(`must have the path "/" and no domain`);
  const header = cookieLibrary().stringifySetCookie({ ...options, name, value, path, secure, httpOnly, sameSite });
  if (header.indexOf(";") - "=".length > MAX_SIZE) refuse(`is larger than ${MAX_SIZE} bytes`);
  return header;
}

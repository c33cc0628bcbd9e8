import { createHmac, timingSafeEqual } from "node:crypto";
import type { CookieOptions, Request } from "./request.ts";

export interface CookieSessionOptions extends Omit<CookieOptions, "expires" | "maxAge"> {
  /**
   * At least 32 random bytes, the same in every worker. Of a list, the first signs and all are accepted, and
   * later ones may be unset.
   */
  secret: string | undefined | readonly (string | undefined)[];
  /** How long a session lasts from when it is set, in seconds. By default a day. */
  maxAge?: number;
}

export interface CookieSession<T> {
  /** What the request came with. Undefined if that is absent, altered, expired or signed with another secret. */
  get(req: Request): T | undefined;
  /** Sends the value as JSON, which the client can read but not change. Throws if the cookie would pass 4,096 bytes. */
  set(req: Request, value: T): void;
  /** Has the browser drop the cookie. A copy of it stays valid until it expires. */
  clear(req: Request): void;
}

const MIN_SECRET = 32;
/** The value in base64url, the expiry in seconds since 1970, and the signature of both. */
const FORMAT = /^(([\w-]+)\.(\d{1,16}))\.([\w-]{43})$/;

/**
 * A session that is kept in a signed cookie.
 *
 * @example
 * const session = cookieSession<{ user: string }>("__Host-session", { secret: process.env.SESSION_SECRET });
 */
export function cookieSession<T>(name: string, options: CookieSessionOptions): CookieSession<T> {
  const { secret, maxAge = 24 * 60 * 60, ...attributes } = options;
  const [current, ...others] = [secret].flat();
  const signingSecret = checked(name, current);
  const secrets = [signingSecret, ...others.filter(Boolean).map((other) => checked(name, other))];
  if (!Number.isSafeInteger(maxAge) || maxAge < 1) {
    throw new RangeError(`a session's maxAge must be a whole number of seconds from 1, not ${maxAge}`);
  }

  // The label keeps it apart from other uses of the secret, and the name from other cookies.
  const sign = (content: string, key: string): string =>
    createHmac("sha256", key).update(`redoubt session\0${name}\0${content}`).digest("base64url");

  return {
    get(req: Request): T | undefined {
      const [, content, value = "", expiry, signature = ""] = FORMAT.exec(req.cookies[name] ?? "") ?? [];
      if (content === undefined) return undefined;
      const isSigned = secrets.some((key) => timingSafeEqual(Buffer.from(sign(content, key)), Buffer.from(signature)));
      if (!isSigned || Number(expiry) * 1000 <= Date.now()) return undefined;
      return JSON.parse(Buffer.from(value, "base64url").toString());
    },

    set(req: Request, value: T): void {
      const json = JSON.stringify(value);
      if (json === undefined) throw new TypeError(`a session cannot hold ${typeof value}; to end it, call clear`);
      const content = `${Buffer.from(json).toString("base64url")}.${Math.ceil(Date.now() / 1000) + maxAge}`;
      req.setCookie(name, `${content}.${sign(content, signingSecret)}`, { ...attributes, maxAge });
    },

    clear(req: Request): void {
      req.setCookie(name, "", { ...attributes, maxAge: 0 });
    },
  };
}

function checked(name: string, secret: unknown): string {
  if (typeof secret === "string" && Buffer.byteLength(secret) >= MIN_SECRET) return secret;
  const problem = secret ? `is not a string of at least ${MIN_SECRET} bytes` : "is not set";
  throw new TypeError(`the secret of the session "${name}" ${problem}; make one with "openssl rand -base64 32"`);
}

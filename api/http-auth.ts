import { isUtf8 } from "node:buffer";
import { hash, timingSafeEqual } from "node:crypto";
import { type Reply, reply } from "./reply.ts";
import type { Request } from "./request.ts";

export interface AuthOptions {
  /** What the challenge calls the protected area, in printable ASCII. By default "restricted". */
  realm?: string;
}

/**
 * Usable as a request validator, an on_headers hook or a request hook. Resolves with true, or the reply that refuses.
 */
export type Authenticator = (req: Request) => Promise<true | Reply>;

/** Passwords or tokens, keyed by the name to put in `req.state.user`. An unset one throws when the table is given. */
type Secrets = Readonly<Record<string, string | undefined>>;
/** Only true accepts. */
type Verdict = boolean | PromiseLike<boolean>;

const BASE64 = /^[A-Za-z\d+/]+={0,2}$/;
const TOKEN = /^[\w.~+/-]+=*$/;
const USER_AND_PASSWORD = /^([^:\p{Cc}]*):(\P{Cc}*)$/u;

/**
 * Basic authentication (RFC 7617), against a table of passwords or by a function.
 *
 * @example
 * export const isAdmin = basicAuth({ admin: process.env.ADMIN_PASSWORD }, { realm: "Administration" });
 */
export function basicAuth(
  accepted: Secrets | ((user: string, password: string, req: Request) => Verdict),
  options: AuthOptions = {},
): Authenticator {
  const refusal = challenge(401, "Basic", options, 'charset="UTF-8"');
  const verify = typeof accepted === "function" ? accepted : passwordVerifier(accepted);
  return async function basic(req: Request): Promise<true | Reply> {
    const encoded = credentialsOf(req, "basic") ?? "";
    const bytes = Buffer.from(encoded, "base64");
    if (!BASE64.test(encoded) || !isUtf8(bytes)) return refusal;
    const [, user, password = ""] = USER_AND_PASSWORD.exec(bytes.toString()) ?? [];
    return (user !== undefined && (await verify(user, password, req)) === true) || refusal;
  };
}

/**
 * Bearer authentication (RFC 6750), against a table of tokens or by a function.
 *
 * @example
 * on("request", bearerAuth({ deploy: process.env.DEPLOY_TOKEN }));
 */
export function bearerAuth(
  accepted: Secrets | ((token: string, req: Request) => Verdict),
  options: AuthOptions = {},
): Authenticator {
  const absent = challenge(401, "Bearer", options);
  const malformed = challenge(400, "Bearer", options, 'error="invalid_request"');
  const invalid = challenge(401, "Bearer", options, 'error="invalid_token"');
  const verify = typeof accepted === "function" ? accepted : tokenVerifier(accepted);
  return async function bearer(req: Request): Promise<true | Reply> {
    const token = credentialsOf(req, "bearer");
    if (token === undefined) return absent;
    if (!TOKEN.test(token)) return malformed;
    return (await verify(token, req)) === true || invalid;
  };
}

function credentialsOf(req: Request, scheme: string): string | undefined {
  const [, sent, credentials] = /^(\S+) *(.*)$/.exec(req.header("authorization") ?? "") ?? [];
  return sent?.toLowerCase() === scheme ? credentials : undefined;
}

function challenge(status: number, scheme: string, { realm = "restricted" }: AuthOptions, ...more: string[]): Reply {
  if (!/^[ -~]*$/.test(realm)) throw new TypeError(`the realm ${JSON.stringify(realm)} is not printable ASCII`);
  const parameters = [`realm="${realm.replace(/["\\]/g, "\\$&")}"`, ...more];
  return reply(status, undefined, { "www-authenticate": `${scheme} ${parameters.join(", ")}` });
}

function passwordVerifier(passwords: Secrets): (user: string, password: string, req: Request) => boolean {
  const verify = tableVerifier(passwords, "password", (user, password) => {
    const pair = `${user}:${password}`;
    if (USER_AND_PASSWORD.exec(pair)?.[1] === user) return pair;
    throw new TypeError(
      `${JSON.stringify(user)} has a colon in the name, or a control character in it or the password`,
    );
  });
  return (user, password, req) => verify(`${user}:${password}`, req);
}

function tokenVerifier(tokens: Secrets): (token: string, req: Request) => boolean {
  return tableVerifier(tokens, "token", (name, token) => {
    if (TOKEN.test(token)) return token;
    throw new TypeError(`the token of ${JSON.stringify(name)} may hold only letters, digits, -._~+/ and a final =`);
  });
}

/** It compares digests, and always all of them, so that its time tells nothing of any name, secret or length. */
function tableVerifier(
  secrets: Secrets,
  noun: string,
  asSent: (name: string, secret: string) => string,
): (sent: string, req: Request) => boolean {
  // The entries of a string would make a secret of each of its characters.
  if (Object.prototype.toString.call(secrets) !== "[object Object]") {
    throw new TypeError(`give a function, or ${noun}s by name, as in { name: ${noun} }`);
  }
  const entries = Object.entries(secrets).map(([name, secret]) => {
    if (!secret || typeof secret !== "string") throw new TypeError(`the ${noun} of ${JSON.stringify(name)} is not set`);
    return { name, digest: hash("sha256", asSent(name, secret), "buffer") };
  });
  return (sent, req) => {
    const digest = hash("sha256", sent, "buffer");
    const [match] = entries.filter((entry) => timingSafeEqual(entry.digest, digest));
    if (match) req.state.user = match.name;
    return match !== undefined;
  };
}

// The options in an smtp:// URL, under nodemailer's names. Errors quote no value, since a URL may hold secrets.
import { isIP, type Socket } from "node:net";
import { hostname } from "node:os";
import type { SecureVersion } from "node:tls";
import { MAX_DURATION } from "../../../../settings/arguments.ts";
import { quoted, suggestion } from "../../../../settings/errors.ts";
import { decoded } from "./peer.ts";

export interface SmtpOptions {
  name?: string;
  secure?: boolean;
  requireTLS?: boolean;
  ignoreTLS?: boolean;
  lmtp?: boolean;
  authMethod?: string;
  connectionTimeout?: number;
  greetingTimeout?: number;
  socketTimeout?: number;
  "tls.rejectUnauthorized"?: boolean;
  "tls.servername"?: string;
  "tls.minVersion"?: SecureVersion;
}

interface Kind {
  noun: string;
  /** Undefined if the text is not of this kind. */
  read(text: string): unknown;
}

const HOST_NAME = /^[a-z\d][\w-]*(?:\.[a-z\d][\w-]*)*$/i;

const flag: Kind = {
  noun: "true or false",
  read: (text) => (/^(true|1|false|0)$/.test(text) ? /^[t1]/.test(text) : undefined),
};
const duration: Kind = {
  noun: "a number of milliseconds",
  read: (text) => (/^\d+$/.test(text) ? Math.min(Number(text) || MAX_DURATION, MAX_DURATION) : undefined),
};
const oneOf = (...choices: string[]): Kind => ({
  noun: `one of ${choices.join(", ")}`,
  read: (text) => choices.find((choice) => choice.toLowerCase() === text.toLowerCase()),
});

const KINDS: Record<keyof SmtpOptions, Kind> = {
  name: { noun: "a host name or an address", read: clientNameFrom },
  secure: flag,
  requireTLS: flag,
  ignoreTLS: flag,
  lmtp: flag,
  authMethod: oneOf("PLAIN", "LOGIN", "CRAM-MD5"),
  connectionTimeout: duration,
  greetingTimeout: duration,
  socketTimeout: duration,
  "tls.rejectUnauthorized": flag,
  "tls.servername": { noun: "a host name", read: (text) => (HOST_NAME.test(text) && !isIP(text) ? text : undefined) },
  "tls.minVersion": oneOf("TLSv1.2", "TLSv1.3"),
};
/** They tune nodemailer's pool and its log, and there is neither. */
const WITHOUT_EFFECT = ["pool", "maxConnections", "maxMessages", "logger", "debug", "transactionLog"];

/** Throws a TypeError that names an option which is unknown, or whose value is wrong. */
export function smtpOptionsOf(url: URL): SmtpOptions {
  // As in curl, the path is the client's name.
  const path = decoded(url.pathname.replace(/^\/|\/$/g, ""), "path");
  const options: Record<string, unknown> = {};
  for (const [key, text] of [...(path ? [["name", path] as const] : []), ...url.searchParams]) {
    if (WITHOUT_EFFECT.includes(key)) continue;
    if (!Object.hasOwn(KINDS, key)) {
      const names = Object.keys(KINDS);
      throw new TypeError(
        `the URL's option ${quoted(key)} is not supported${suggestion(key, names) || `; there is ${names.join(", ")}`}`,
      );
    }
    const { noun, read } = KINDS[key as keyof SmtpOptions];
    options[key] = read(text);
    if (options[key] === undefined) throw new TypeError(`the URL's ${key} must be ${noun}`);
  }
  return options;
}

/** An address is written as RFC 5321 has it. */
function clientNameFrom(text: string): string | undefined {
  const address = text.replace(/^\[(?:IPv6:)?(.*)\]$/i, "$1").replace(/%.*/s, "");
  if (isIP(address)) return isIP(address) === 6 ? `[IPv6:${address}]` : `[${address}]`;
  return HOST_NAME.test(text) ? text : undefined;
}

/** What to say in EHLO. Servers distrust a name without a dot, and an address that is not the client's. */
export function defaultClientName(domains: readonly string[], { localAddress = "" }: Socket): string {
  const isName = (name: string): boolean => HOST_NAME.test(name) && !isIP(name);
  const isLoopback = /^127\.|^::1$/.test(localAddress);
  const qualified = [hostname(), ...domains].find((name) => isName(name) && name.includes("."));
  return qualified ?? (isLoopback && isName(hostname()) ? hostname() : (clientNameFrom(localAddress) as string));
}

// libpq's connection strings. Any part of a mistyped one may be a piece of the password, so no error quotes it.
import { isIP } from "node:net";
import { join } from "node:path";
import { suggestion } from "./errors.ts";
import type { Destination } from "./model.ts";

const SSL_MODES = ["disable", "allow", "prefer", "require", "verify-ca", "verify-full"] as const;
const CHANNEL_BINDINGS = ["disable", "prefer", "require"] as const;

export interface Conninfo {
  /** Where to connect. */
  peer: Destination;
  /** What the server's certificate must name. */
  serverName: string;
  user?: string;
  password?: string;
  dbname?: string;
  options?: string;
  applicationName: string;
  /** In milliseconds; 0 sets no limit. */
  connectTimeout: number;
  /** In milliseconds. */
  keepAliveIdle: number;
  sslMode: (typeof SSL_MODES)[number];
  /** Unset: the public roots, for verify-full, and otherwise none. */
  rootCertFile?: string;
  channelBinding: (typeof CHANNEL_BINDINGS)[number];
}

/** Each parameter, with the environment variable that gives its default. */
const PARAMETERS = {
  host: "PGHOST",
  hostaddr: "PGHOSTADDR",
  port: "PGPORT",
  dbname: "PGDATABASE",
  user: "PGUSER",
  password: "PGPASSWORD",
  options: "PGOPTIONS",
  application_name: "PGAPPNAME",
  connect_timeout: "PGCONNECT_TIMEOUT",
  keepalives_idle: undefined,
  sslmode: "PGSSLMODE",
  sslrootcert: "PGSSLROOTCERT",
  channel_binding: "PGCHANNELBINDING",
  client_encoding: undefined,
  gssencmode: undefined,
};
type Parameter = keyof typeof PARAMETERS;
type Values = Partial<Record<Parameter, string>>;

/** The rest of libpq's. Ignoring one could drop a protection that the operator counts on. */
const UNSUPPORTED = `passfile require_auth fallback_application_name keepalives keepalives_interval keepalives_count
  tcp_user_timeout replication requiressl sslnegotiation sslcompression sslcertmode sslcrl sslcrldir sslsni requirepeer
  ssl_min_protocol_version ssl_max_protocol_version krbsrvname gsslib gssdelegation service target_session_attrs
  load_balance_hosts`.split(/\s+/);
const CLIENT_CERTIFICATE = ["sslcert", "sslkey", "sslpassword"];

const HIDDEN = "********";
const URI = /^postgres(?:ql)?:\/\//;
const URI_PARTS =
  /^\w+:\/\/(?:([^:/?]*)(?::([^/]*))?@)?(\[[^\]]*\]|[^:/?@]*)(?::([^/?@]*))?(?:\/([^?@]*))?(?:\?(.*))?$/s;
const PAIR = /(\w+)\s*=\s*('(?:[^'\\]|\\.)*'|(?!')(?:[^\s\\]|\\.)*)\s*/gsy;
const SECRET = /password|secret|_key$/i;
const DEFAULT_SOCKET_DIRECTORY = "/var/run/postgresql";
const LONGEST_WAIT = 32_767;

export const DATABASE_NAME = /^[\w.-]+$/;

/** Takes either form. Throws an error that says what is wrong with it. */
export function parseConninfo(text: string, environment: NodeJS.ProcessEnv = process.env): Conninfo {
  const values = valuesOf(URI.test(text) ? splitUri(text) : splitPairs(text.trim()), environment);
  if (!/^(utf-?8|unicode|auto)$/i.test(values.client_encoding ?? "auto")) {
    throw new Error("client_encoding must be UTF8");
  }
  choice(values, "gssencmode", ["disable", "prefer"], "disable");
  return {
    peer: peerOf(values),
    serverName: values.host ?? values.hostaddr ?? "",
    user: values.user,
    password: values.password,
    dbname: values.dbname,
    options: values.options,
    applicationName: values.application_name ?? "redoubt",
    connectTimeout: integer(values, "connect_timeout", 0, LONGEST_WAIT, 10) * 1000,
    keepAliveIdle: integer(values, "keepalives_idle", 0, LONGEST_WAIT, 30) * 1000,
    channelBinding: choice(values, "channel_binding", CHANNEL_BINDINGS, "prefer"),
    ...trustOf(values),
  };
}

function splitPairs(text: string): string[][] {
  if (text === "" || text.replace(PAIR, "") !== "") {
    throw new Error("it is neither a postgres:// URL nor pairs such as host=db user='a b'");
  }
  return [...text.matchAll(PAIR)].map(([pair, key = "", value = ""]) => {
    // In "user= password=x", libpq would send the password as the user's name.
    if (/^\w+\s*=\s+\w+=/.test(pair)) throw new Error("a parameter has no value; write '' for an empty one");
    return [key, value.replace(/^'(.*)'$/s, "$1").replace(/\\(.)/gs, "$1")];
  });
}

function splitUri(text: string): string[][] {
  const malformed = new Error("the URL is malformed; in a user's name or password, percent-encode any of % / ? @");
  const [matched, user, password, host, port, dbname, query] = URI_PARTS.exec(text) ?? [];
  if (!matched) throw malformed;
  const parts = Object.entries({ user, password, host: host?.replace(/^\[(.*)\]$/, "$1"), port, dbname });
  const parameters = (query ? query.split("&") : []).map((parameter) => parameter.split(/=(.*)/s));
  try {
    return [...parts.filter(([, value]) => value), ...parameters].map(([key, value = ""]) => [
      key as string,
      decodeURIComponent(value),
    ]);
  } catch {
    throw malformed;
  }
}

function valuesOf(pairs: string[][], environment: NodeJS.ProcessEnv): Values {
  const written = new Map(pairs.map(([key = "", value = ""]) => [known(key), value]));
  const values: Values = {};
  for (const [key, variable] of Object.entries(PARAMETERS) as [Parameter, string?][]) {
    const value = written.get(key) ?? (variable && environment[variable]);
    if (value?.includes("\0")) throw new Error(`${key} holds a NUL`);
    if (value) values[key] = value;
  }
  return values;
}

function known(key: string): Parameter {
  if (Object.hasOwn(PARAMETERS, key)) return key as Parameter;
  if (CLIENT_CERTIFICATE.includes(key)) throw new Error(`${key} is not supported, as workers hold no private key`);
  if (UNSUPPORTED.includes(key)) throw new Error(`${key} is not supported`);
  const names = Object.keys(PARAMETERS);
  throw new Error(`a parameter is unknown${suggestion(key, names) || `; there is ${names.join(", ")}`}`);
}

function peerOf(values: Values): Destination {
  const { hostaddr, host = hostaddr ?? DEFAULT_SOCKET_DIRECTORY } = values;
  if (`${host}${values.port}`.includes(",")) throw new Error("a list of hosts is not supported; name one");
  const port = integer(values, "port", 1, 65_535, 5432);
  if (hostaddr && !isIP(hostaddr)) throw new Error("hostaddr must be an IP address");
  if (!hostaddr && host.startsWith("/")) return { socket: join(host, `.s.PGSQL.${port}`) };
  if (!isIP(host) && !/^\w[\w.-]*$/.test(host)) {
    throw new Error("host must be a name, an IP address or the absolute path of a socket's directory");
  }
  return { host: hostaddr ?? host, port };
}

function trustOf(values: Values): Pick<Conninfo, "sslMode" | "rootCertFile"> {
  const isPublic = values.sslrootcert === "system";
  const sslMode = choice(values, "sslmode", SSL_MODES, isPublic ? "verify-full" : "prefer");
  // Anyone can get a certificate from a public CA, so only the name in it proves anything.
  if (isPublic && sslMode !== "verify-full") throw new Error("sslrootcert=system needs sslmode=verify-full");
  if (sslMode === "verify-ca" && !values.sslrootcert) throw new Error("sslmode=verify-ca needs sslrootcert=FILE");
  return { sslMode, rootCertFile: isPublic || sslMode === "disable" ? undefined : values.sslrootcert };
}

function choice<const T extends string>(values: Values, key: Parameter, choices: readonly T[], fallback: T): T {
  const chosen = choices.find((candidate) => candidate === (values[key] ?? fallback));
  if (!chosen) throw new Error(`${key} must be one of ${choices.join(", ")}`);
  return chosen;
}

function integer(values: Values, key: Parameter, min: number, max: number, fallback: number): number {
  const text = values[key] ?? String(fallback);
  if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
  throw new Error(`${key} must be a whole number from ${min} to ${max}`);
}

export function withoutPasswords(conninfo: string): string {
  if (!URI.test(conninfo)) {
    return conninfo.replace(PAIR, (pair, key: string) => (SECRET.test(key) ? `${key}=${HIDDEN} ` : pair)).trim();
  }
  // Either kind of password may hold an "@" or a "?" that should have been escaped, so this errs towards hiding more.
  const [, start = conninfo, parameter] = /^(.*?)([?&]\w*(?:password|secret|_key)=)/is.exec(conninfo) ?? [];
  return start.replace(/^(\w+:\/\/[^:]*:).*@/s, `$1${HIDDEN}@`) + (parameter ? parameter + HIDDEN : "");
}

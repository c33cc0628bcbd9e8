// libpq's connection strings. Any part of a mistyped one may be a piece of the password, so no error quotes it.
import { isIP } from "node:net";
import { join } from "node:path";
import { Parameters } from "./conninfo-parameters.ts";
import { type ConninfoSecurity, securityOf } from "./conninfo-security.ts";
import type { Destination } from "./model.ts";

const SESSION_KINDS = ["any", "read-write", "read-only", "primary", "standby", "prefer-standby"] as const;
/** Server settings that libpq takes from variables of their own. */
const SETTING_VARIABLES = { datestyle: "PGDATESTYLE", timezone: "PGTZ", geqo: "PGGEQO" };

export interface Conninfo extends ConninfoSecurity {
  /** Where to connect. */
  peer: Destination;
  /** What the server's certificate must name. */
  serverName: string;
  /** Whether a name's addresses are tried in a random order. */
  shufflesAddresses: boolean;
  user?: string;
  password?: string;
  dbname?: string;
  options?: string;
  /** Server settings, by name. */
  settings: Record<string, string>;
  applicationName: string;
  /** In milliseconds; 0 sets no limit. */
  connectTimeout: number;
  /** As `socket.setKeepAlive` takes it. */
  keepAlive: { enable: boolean; initialDelay: number; interval?: number; count?: number };
  /** What the server must be, and the keyword or variable that says so. */
  sessionKind: { kind: (typeof SESSION_KINDS)[number]; source: string };
}

const HIDDEN = "********";
const URI = /^postgres(?:ql)?:\/\//;
const URI_PARTS =
  /^\w+:\/\/(?:([^:/?]*)(?::([^/]*))?@)?(\[[^\]]*\]|[^:/?@]*)(?::([^/?@]*))?(?:\/([^?@]*))?(?:\?(.*))?$/s;
const PAIR = /(\w+)\s*=\s*('(?:[^'\\]|\\.)*'|(?!')(?:[^\s\\]|\\.)*)\s*/gsy;
const SECRET = /password|secret|_key$/i;
const DEFAULT_SOCKET_DIRECTORY = "/var/run/postgresql";
const LONGEST_WAIT = 32_767;
const MOST_PROBES = 127;

export const DATABASE_NAME = /^[\w.-]+$/;

/** Takes either form. Throws an error that says what is wrong with it. */
export function parseConninfo(text: string, environment: NodeJS.ProcessEnv = process.env): Conninfo {
  const parameters = new Parameters(URI.test(text) ? splitUri(text) : splitPairs(text.trim()), environment);
  refuseUnsupported(parameters);
  const peer = peerOf(parameters);
  const settings = Object.entries(SETTING_VARIABLES).map(([name, variable]) => [name, environment[variable] ?? ""]);
  return {
    peer,
    serverName: parameters.get("host") ?? parameters.get("hostaddr") ?? "",
    shufflesAddresses: parameters.choice("load_balance_hosts", ["disable", "random"], "disable") === "random",
    user: parameters.get("user"),
    password: parameters.get("password"),
    dbname: parameters.get("dbname"),
    options: parameters.get("options"),
    settings: Object.fromEntries(settings.filter(([, value = ""]) => !/^(default)?$/i.test(value))),
    applicationName: parameters.get("application_name") ?? parameters.get("fallback_application_name") ?? "redoubt",
    connectTimeout: parameters.integer("connect_timeout", 0, LONGEST_WAIT, 10) * 1000,
    keepAlive: {
      enable: parameters.choice("keepalives", ["0", "1"], "1") === "1",
      initialDelay: parameters.integer("keepalives_idle", 0, LONGEST_WAIT, 30) * 1000,
      interval: parameters.integer("keepalives_interval", 0, LONGEST_WAIT, 0) * 1000 || undefined,
      count: parameters.integer("keepalives_count", 0, MOST_PROBES, 0) || undefined,
    },
    sessionKind: {
      kind: parameters.choice("target_session_attrs", SESSION_KINDS, "any"),
      source: parameters.nameOf("target_session_attrs"),
    },
    ...securityOf(parameters, "socket" in peer, environment.PGREQUIRESSL?.startsWith("1") === true),
  };
}

function refuseUnsupported(parameters: Parameters): void {
  if (!/^(utf-?8|unicode|auto)$/i.test(parameters.get("client_encoding") ?? "auto")) {
    throw new Error("client_encoding must be UTF8");
  }
  parameters.refuse(["service"], "; write the service's parameters in the conninfo");
  parameters.refuse(["replication"], "", /^(0|off|no|false)$/i);
  parameters.refuse(["tcp_user_timeout"], "; use keepalives_idle, or a query's timeout", /^0$/);
  parameters.refuse(["min_protocol_version"], " above 3.0", /^3\.0$/);
  parameters.choice("max_protocol_version", ["3.0", "3.2", "latest"], "3.0");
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
  const parameters = (query?.match(/[^&]+/g) ?? []).map((parameter) => parameter.split(/=(.*)/s));
  try {
    return [...parts.filter(([, value]) => value), ...parameters].map(([key, value = ""]) => [
      decodeURIComponent(key as string),
      decodeURIComponent(value),
    ]);
  } catch {
    throw malformed;
  }
}

function peerOf(parameters: Parameters): Destination {
  const hostaddr = parameters.get("hostaddr");
  const host = parameters.get("host") ?? hostaddr ?? DEFAULT_SOCKET_DIRECTORY;
  const list = (["host", "hostaddr", "port"] as const).find((key) => parameters.get(key)?.includes(","));
  if (list) throw new Error(`a list of hosts is not supported; name one in ${parameters.nameOf(list)}`);
  const port = parameters.integer("port", 1, 65_535, 5432);
  if (hostaddr && !isIP(hostaddr)) throw new Error(`${parameters.nameOf("hostaddr")} must be an IP address`);
  if (!hostaddr && host.startsWith("/")) return { socket: join(host, `.s.PGSQL.${port}`) };
  if (!isIP(host) && !/^\w[\w.-]*$/.test(host)) {
    const name = parameters.nameOf("host");
    throw new Error(`${name} must be a name, an IP address or the absolute path of a socket's directory`);
  }
  return { host: hostaddr ?? host, port };
}

export function withoutPasswords(conninfo: string): string {
  if (!URI.test(conninfo)) {
    return conninfo.replace(PAIR, (pair, key: string) => (SECRET.test(key) ? `${key}=${HIDDEN} ` : pair)).trim();
  }
  // Either kind of password may hold an "@" or a "?" that should have been escaped, so this errs towards hiding more.
  const [, start = conninfo, parameter] = /^(.*?)([?&]\w*(?:password|secret|_key)=)/is.exec(conninfo) ?? [];
  return start.replace(/^(\w+:\/\/[^:]*:).*@/s, `$1${HIDDEN}@`) + (parameter ? parameter + HIDDEN : "");
}

// Connects to a server as libpq would, with sslmode, channel binding and cancel requests.
import { randomInt } from "node:crypto";
import dns, { type LookupAddress } from "node:dns";
import { isIP, type LookupFunction, Socket } from "node:net";
import { dirname, extname } from "node:path";
import type { ConnectionOptions, TLSSocket } from "node:tls";
import type { Client, ClientConfig } from "pg";
import { DatabaseError } from "../../../../api/db.ts";
import { codeOf } from "../../../../base/errors.ts";
import { insideJail } from "../../../../sandbox/enter.ts";
import type { Conninfo } from "../../../../settings/conninfo.ts";
import { quoted } from "../../../../settings/errors.ts";
import { requireAuth, requireChannelBinding } from "./authentication.ts";
import { databaseError, driver, SqlState } from "./driver.ts";
import { Formats } from "./formats.ts";
import { containParserErrors, keepServerName, sendOnly } from "./pg.compat.ts";
import { types } from "./types.ts";

export interface Target extends Conninfo {
  name: string;
  /** The certificates in `rootCertFile`. */
  trusted?: string[];
  /** What to add to the configuration, if nothing in it lets workers connect there. */
  missingPermission?: string;
}

export interface Link {
  client: Client;
  formats: Formats;
  /** Asks the server to stop the running statement. Resolves when it has taken note, or cannot be reached. */
  cancel(): Promise<void>;
}

const CANCEL_TIMEOUT = 5000;
/** The error codes that result when the sandbox denies a connection or a DNS query. */
const DENIALS = ["EPERM", "EACCES", "EAI_AGAIN", "ENOTFOUND"];
/** The error codes for a certificate that no trusted CA has issued. */
const UNKNOWN_ISSUER = /SELF_SIGNED_CERT|^UNABLE_TO_GET_ISSUER_CERT|^UNABLE_TO_VERIFY_LEAF_SIGNATURE/;

export async function connect(target: Target): Promise<Link> {
  const { sslMode, peer } = target;
  const isSecureFirst = "host" in peer && sslMode !== "disable" && sslMode !== "allow";
  const hasFallback = "host" in peer && (sslMode === "prefer" || sslMode === "allow");
  try {
    return await attempt(target, isSecureFirst).catch((error: unknown) => {
      if (hasFallback && mayDependOnTls(error)) return attempt(target, !isSecureFirst);
      throw error;
    });
  } catch (error) {
    throw explained(error, target);
  }
}

/** Whether to retry with TLS switched. An unreachable peer, or any SQLSTATE but pg_hba.conf's refusal, would recur. */
function mayDependOnTls(error: unknown): boolean {
  if (error instanceof DatabaseError || error instanceof driver().DatabaseError) {
    return error.code === SqlState.notAuthorized;
  }
  const { syscall, message } = error as NodeJS.ErrnoException;
  return !syscall && !(error instanceof AggregateError) && message !== "timeout expired";
}

function explained(error: unknown, { name, peer, missingPermission }: Target): DatabaseError {
  const step = `cannot connect to the database ${quoted(name)}`;
  const failure = databaseError(error, SqlState.cannotConnect, step);
  const code = codeOf(error) ?? "";
  if (missingPermission && DENIALS.includes(code)) {
    failure.message += `; to let workers reach it, add: ${missingPermission}`;
  } else if (code === "ENOENT" && "socket" in peer && insideJail(peer.socket) === undefined) {
    failure.message += "; the socket must lie inside the workers' root";
  } else if (UNKNOWN_ISSUER.test(code)) {
    // Node's own advice is a flag that workers do not take.
    failure.message = `${failure.message.replace(/; if the root CA.*/, "")}; name its CA's file with sslrootcert=FILE`;
  }
  return failure;
}

async function attempt(target: Target, isSecure: boolean): Promise<Link> {
  const { peer, user, password } = target;
  if (!user) throw new DatabaseError(SqlState.cannotConnect, `the conninfo of ${quoted(target.name)} needs user=NAME`);
  const path = "socket" in peer ? (insideJail(peer.socket) ?? peer.socket) : "";
  const ssl = isSecure && tlsOptions(target);
  const sslNegotiation = target.isDirectTls ? "direct" : "postgres";
  const client = new (driver().Client)({
    ...("host" in peer ? peer : { host: dirname(path), port: Number(extname(path).slice(1)) }),
    user,
    // As a function, so that pg never goes looking for ~/.pgpass.
    password() {
      if (password !== undefined) return password;
      const hint = target.unreadPassfile ? `, since ${target.unreadPassfile} is not supported` : "";
      throw new DatabaseError(SqlState.wrongPassword, `the conninfo of ${quoted(target.name)} needs a password${hint}`);
    },
    connectionTimeoutMillis: target.connectTimeout,
    stream: () => socketFor(target),
    ssl,
    sslnegotiation: sslNegotiation,
    enableChannelBinding: target.channelBinding !== "disable",
    types,
  });
  const { connection } = client;
  const formats = new Formats(connection);
  const { dbname: database = user, applicationName, options } = target;
  sendOnly(client, { user, database, application_name: applicationName, ...(options && { options }) });
  containParserErrors(connection);
  keepServerName(connection);
  await new Promise((resolve, reject) => {
    const refuse = (problem: string): void => {
      connection.stream.destroy();
      reject(new DatabaseError(SqlState.cannotConnect, problem));
    };
    if (target.requiredAuth) requireAuth(connection, target.requiredAuth, refuse);
    if (target.channelBinding === "require") requireChannelBinding(connection, isSecure, refuse);
    if (target.isDirectTls) connection.on("sslconnect", () => requireAlpn(connection.stream as TLSSocket, refuse));
    client.on("error", reject).connect().then(resolve, reject);
  }).catch((error: unknown) => {
    connection.stream.destroy();
    throw error;
  });
  // A host name may resolve to several servers, and the cancel request must reach this one.
  const { remoteAddress, remotePort } = connection.stream as Socket;
  return { client, formats, cancel: () => cancel(client, { ssl, sslNegotiation }, remotePort ?? path, remoteAddress) };
}

function socketFor({ peer, keepAlive, shufflesAddresses }: Target): Socket {
  const socket = new Socket();
  if ("socket" in peer) return socket;
  if (shufflesAddresses) {
    const connectTo = socket.connect.bind(socket);
    socket.connect = () => connectTo({ ...peer, autoSelectFamily: true, lookup: lookUpShuffled });
  }
  return socket.once("connect", () => socket.setKeepAlive(keepAlive));
}

const lookUpShuffled: LookupFunction = (host, options, done) =>
  dns.lookup(host, { ...options, all: true }, (error, found = []) => {
    const shuffled: LookupAddress[] = [];
    for (const address of found) shuffled.splice(randomInt(shuffled.length + 1), 0, address);
    done(error, shuffled);
  });

/** With no exchange ahead of the handshake, only ALPN shows that the peer speaks this protocol. */
function requireAlpn(socket: TLSSocket, refuse: (problem: string) => void): void {
  socket.once("secureConnect", () => {
    if (socket.alpnProtocol !== "postgresql") refuse("sslnegotiation=direct needs ALPN, and so PostgreSQL 17 or later");
  });
}

function tlsOptions(target: Target): ConnectionOptions {
  const { sslMode, serverName, trusted } = target;
  const { checkServerIdentity } = process.getBuiltinModule("node:tls");
  const checksName = sslMode === "verify-full";
  return {
    ca: trusted,
    servername: target.sendsServerName && !isIP(serverName) ? serverName : undefined,
    minVersion: target.minTlsVersion,
    maxVersion: target.maxTlsVersion,
    rejectUnauthorized: checksName || trusted !== undefined,
    checkServerIdentity: (_host, certificate) =>
      checksName ? checkServerIdentity(serverName, certificate) : undefined,
  };
}

function cancel(
  client: Client,
  security: { ssl: ClientConfig["ssl"]; sslNegotiation: string },
  portOrPath: number | string,
  host?: string,
): Promise<void> {
  const connection = new (driver().Connection)(security as object);
  const send = (): void => connection.cancel(client.processID, client.secretKey);
  const close = (): void => void connection.stream.destroy();
  const timer = setTimeout(close, CANCEL_TIMEOUT);
  const { promise, resolve } = Promise.withResolvers<void>();
  containParserErrors(connection);
  if (security.sslNegotiation !== "direct")
    connection.on("connect", () => (security.ssl ? connection.requestSsl() : send()));
  connection.on("sslconnect", send).on("error", close).on("end", resolve).connect(portOrPath, host);
  return promise.finally(() => clearTimeout(timer));
}

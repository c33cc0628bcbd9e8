// Connects to a server as libpq would, with sslmode, channel binding and cancel requests.
import type { Socket } from "node:net";
import { dirname, extname } from "node:path";
import type { ConnectionOptions } from "node:tls";
import type { Client, ClientConfig, Connection } from "pg";
import { DatabaseError } from "../../../../api/db.ts";
import { codeOf } from "../../../../base/errors.ts";
import { insideJail } from "../../../../sandbox/enter.ts";
import type { Conninfo } from "../../../../settings/conninfo.ts";
import { quoted } from "../../../../settings/errors.ts";
import { databaseError, driver, SqlState, types } from "./driver.ts";

export interface Target extends Conninfo {
  name: string;
  /** The certificates in `rootCertFile`. */
  trusted?: string[];
  /** What to add to the configuration, if nothing in it lets workers connect there. */
  missingPermission?: string;
}

export interface Link {
  client: Client;
  /** Asks the server to stop the running statement. Resolves when it has taken note, or cannot be reached. */
  cancel(): Promise<void>;
}

const CANCEL_TIMEOUT = 5000;
/** The error codes that result when the sandbox denies a connection or a DNS query. */
const DENIALS = ["EPERM", "EACCES", "EAI_AGAIN", "ENOTFOUND"];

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
  }
  return failure;
}

async function attempt(target: Target, isSecure: boolean): Promise<Link> {
  const { peer, user, password } = target;
  if (!user) throw new DatabaseError(SqlState.cannotConnect, `the conninfo of ${quoted(target.name)} needs user=NAME`);
  const path = "socket" in peer ? (insideJail(peer.socket) ?? peer.socket) : "";
  const ssl = isSecure && tlsOptions(target);
  const client = new (driver().Client)({
    ...("host" in peer ? peer : { host: dirname(path), port: Number(extname(path).slice(1)) }),
    user,
    // As a function, so that pg never goes looking for ~/.pgpass.
    password() {
      if (password !== undefined) return password;
      throw new DatabaseError(SqlState.wrongPassword, `the conninfo of ${quoted(target.name)} needs a password`);
    },
    database: target.dbname ?? user,
    options: target.options,
    application_name: target.applicationName,
    connectionTimeoutMillis: target.connectTimeout,
    keepAlive: true,
    keepAliveInitialDelayMillis: target.keepAliveIdle,
    ssl,
    sslnegotiation: "postgres",
    enableChannelBinding: target.channelBinding !== "disable",
    types,
  });
  const { connection } = client;
  containParserErrors(connection);
  await new Promise((resolve, reject) => {
    if (target.channelBinding === "require") requireChannelBinding(connection, isSecure, reject);
    client.on("error", reject).connect().then(resolve, reject);
  }).catch((error: unknown) => {
    connection.stream.destroy();
    throw error;
  });
  // A host name may resolve to several servers, and the cancel request must reach this one.
  const { remoteAddress, remotePort } = connection.stream as Socket;
  return { client, cancel: () => cancel(client, ssl, remotePort ?? path, remoteAddress) };
}

function tlsOptions({ sslMode, serverName, trusted }: Target): ConnectionOptions {
  const { checkServerIdentity } = process.getBuiltinModule("node:tls");
  const checksName = sslMode === "verify-full";
  return {
    ca: trusted,
    servername: process.getBuiltinModule("node:net").isIP(serverName) ? undefined : serverName,
    rejectUnauthorized: checksName || trusted !== undefined,
    checkServerIdentity: (_host, certificate) =>
      checksName ? checkServerIdentity(serverName, certificate) : undefined,
  };
}

/** pg throws from a socket's event at a message that it cannot read, which would end the worker. */
function containParserErrors(connection: Connection): void {
  const attach = connection.attachListeners.bind(connection);
  connection.attachListeners = (stream) =>
    attach({
      on: (event, listener) =>
        stream.on(event, (data) => {
          try {
            listener(data);
          } catch (error) {
            connection.stream.destroy(error as Error);
          }
        }),
    });
}

/** pg uses channel binding where it can, but cannot require it. These listeners run ahead of its own. */
function requireChannelBinding(connection: Connection, isSecure: boolean, reject: (error: Error) => void): void {
  let isBound = false;
  const refuse = (): void => {
    connection.stream.destroy();
    reject(new DatabaseError(SqlState.cannotConnect, "channel_binding=require needs TLS and SCRAM on the server"));
  };
  connection
    .on("authenticationCleartextPassword", refuse)
    .on("authenticationMD5Password", refuse)
    .on("authenticationSASL", ({ mechanisms }) => (isSecure && mechanisms.includes("SCRAM-SHA-256-PLUS")) || refuse())
    .on("authenticationSASLFinal", () => {
      isBound = true;
    })
    .on("readyForQuery", () => isBound || refuse());
}

function cancel(client: Client, ssl: ClientConfig["ssl"], portOrPath: number | string, host?: string): Promise<void> {
  const connection = new (driver().Connection)({ ssl } as object);
  const send = (): void => connection.cancel(client.processID, client.secretKey);
  const close = (): void => void connection.stream.destroy();
  const timer = setTimeout(close, CANCEL_TIMEOUT);
  const { promise, resolve } = Promise.withResolvers<void>();
  containParserErrors(connection);
  connection
    .on("connect", () => (ssl ? connection.requestSsl() : send()))
    .on("sslconnect", send)
    .on("error", close)
    .on("end", resolve)
    .connect(portOrPath, host);
  return promise.finally(() => clearTimeout(timer));
}

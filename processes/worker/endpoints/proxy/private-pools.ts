// NTLM and Negotiate authenticate a connection, not a request: whoever uses it next is served as the same user. So a
// client that logs in that way gets connections of its own, for as long as its own lasts.
import { type ClientConnection, whenClosed } from "../../core/client-connection.ts";
import type { Exchange } from "../../core/exchange.ts";
import type { ResponseHead } from "../../transport/http1/response-parser.compat.ts";
import type { Http1Upstream } from "./http1-upstream.ts";
import { Pool } from "./pool.ts";
import type { Upstream } from "./upstream.ts";

const CONNECTION_SCHEME = /(?:^|,)\s*(?:ntlm|negotiate|nego2|kerberos)(?:[\s,]|$)/i;
const IS_TRUE = /^true$/i;
const CHALLENGE = /(?:^|,)\s*(?:ntlm|negotiate|nego2|kerberos) +[^\s,]/i;
/** Longer than in the shared pool, because a client has to log in again on a new connection. */
const IDLE_TIME = 60_000;
const MAX_IDLE_CONNECTIONS = 6;

interface PrivatePool {
  /** A trusted proxy's connection carries the requests of many clients. */
  address: string | undefined;
  pool: Pool<Http1Upstream>;
}

const pools = new WeakMap<ClientConnection, Map<Upstream, PrivatePool>>();

/** Whether the request is a step in logging a connection in. */
export function isConnectionLogin(exchange: Exchange): boolean {
  const authorization = exchange.header("authorization");
  return authorization !== undefined && CONNECTION_SCHEME.test(authorization);
}

/** Whether the upstream may remember a user on the connection that this came on. */
export function mayBeLoggedIn({ fields }: ResponseHead): boolean {
  return hasField(fields, "persistent-auth", IS_TRUE) || hasField(fields, "www-authenticate", CONNECTION_SCHEME);
}

/** Whether the client is to answer this with the next step of its login. */
export function isChallenge({ status, fields }: ResponseHead): boolean {
  return status === 401 && hasField(fields, "www-authenticate", CHALLENGE);
}

function hasField(fields: readonly string[], name: string, value: RegExp): boolean {
  for (let index = 0; index < fields.length; index += 2) {
    if (fields[index] === name && value.test(fields[index + 1] as string)) return true;
  }
  return false;
}

/** Undefined unless this client has begun a login there. */
export function privatePoolOf({ connection, address }: Exchange, upstream: Upstream): Pool<Http1Upstream> | undefined {
  const own = pools.get(connection)?.get(upstream);
  return own?.address === address ? own?.pool : undefined;
}

/** Moves the upstream at which the client has begun a login to the front. */
export function preferLoggedIn(exchange: Exchange, candidates: readonly Upstream[]): readonly Upstream[] {
  const chosen = pools.has(exchange.connection) && candidates.find((upstream) => privatePoolOf(exchange, upstream));
  return chosen && !chosen.isDown ? [chosen, ...candidates.filter((upstream) => upstream !== chosen)] : candidates;
}

export function openPrivatePool({ connection, address }: Exchange, upstream: Upstream): Pool<Http1Upstream> {
  const own = pools.getOrInsertComputed(connection, () => {
    const created = new Map<Upstream, PrivatePool>();
    whenClosed(connection, () => {
      for (const { pool } of created.values()) pool.close();
    });
    return created;
  });
  own.get(upstream)?.pool.close();
  const pool = new Pool<Http1Upstream>(IDLE_TIME, MAX_IDLE_CONNECTIONS);
  own.set(upstream, { address, pool });
  return pool;
}

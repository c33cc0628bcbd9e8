// NTLM and Negotiate authenticate a connection, not a request: whoever uses it next is served as the same user. So a
// client that logs in that way gets connections of its own, for as long as its own lasts.
import type { Agent, IncomingMessage } from "node:http";
import { type ClientConnection, whenClosed } from "../../core/client-connection.ts";
import type { Exchange } from "../../core/exchange.ts";
import type { Upstream } from "./upstream.ts";

const CONNECTION_SCHEME = /(?:^|,)\s*(?:ntlm|negotiate|nego2|kerberos)(?:[\s,]|$)/i;
const CHALLENGE = /(?:^|,)\s*(?:ntlm|negotiate|nego2|kerberos) +[^\s,]/i;

interface PrivatePool {
  /** A trusted proxy's connection carries the requests of many clients. */
  address: string | undefined;
  agent: Agent;
}

const pools = new WeakMap<ClientConnection, Map<Upstream, PrivatePool>>();

/** Whether the request is a step in logging a connection in. */
export function isConnectionLogin(exchange: Exchange): boolean {
  return CONNECTION_SCHEME.test(exchange.header("authorization") ?? "");
}

/** Whether the upstream may remember a user on the connection that this came on. */
export function mayBeLoggedIn({ headers }: IncomingMessage): boolean {
  return headers["persistent-auth"] === "true" || CONNECTION_SCHEME.test(headers["www-authenticate"] ?? "");
}

/** Whether the client is to answer this with the next step of its login. */
export function isChallenge({ statusCode, headers }: IncomingMessage): boolean {
  return statusCode === 401 && CHALLENGE.test(headers["www-authenticate"] ?? "");
}

/** Undefined unless this client has begun a login there. */
export function privatePoolOf({ connection, address }: Exchange, upstream: Upstream): Agent | undefined {
  const pool = pools.get(connection)?.get(upstream);
  return pool?.address === address ? pool?.agent : undefined;
}

/** Moves the upstream at which the client has begun a login to the front. */
export function preferLoggedIn(exchange: Exchange, candidates: Upstream[]): Upstream[] {
  const chosen = pools.has(exchange.connection) && candidates.find((upstream) => privatePoolOf(exchange, upstream));
  return chosen && !chosen.isDown ? [chosen, ...candidates.filter((upstream) => upstream !== chosen)] : candidates;
}

export function openPrivatePool({ connection, address }: Exchange, upstream: Upstream): Agent {
  const own = pools.getOrInsertComputed(connection, () => {
    const created = new Map<Upstream, PrivatePool>();
    whenClosed(connection, () => {
      for (const { agent } of created.values()) close(agent);
    });
    return created;
  });
  const previous = own.get(upstream);
  if (previous) close(previous.agent);
  const agent = upstream.createPrivatePool();
  own.set(upstream, { address, agent });
  return agent;
}

/** Connections that are in use close when their requests end. */
function close(agent: Agent): void {
  agent.maxFreeSockets = 0;
  for (const socket of Object.values(agent.freeSockets).flat()) socket?.destroy();
}

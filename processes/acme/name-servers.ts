// Asking one name server directly, past any cache.
import dns from "node:dns";
import { connect, isIPv6 } from "node:net";
import { codeOf } from "../../base/errors.ts";
import type { NameServer } from "../../settings/model.ts";

const QUERY_TIMEOUT = 2000;
const UPDATE_TIMEOUT = 15_000;
const ABSENT = ["ENOTFOUND", "ENODATA"];

export function labelOf({ host, port }: NameServer): string {
  return port === 53 ? host : `${host} port ${port}`;
}

export async function addressesOf(host: string): Promise<string[]> {
  return (await dns.promises.lookup(host, { all: true })).map(({ address }) => address);
}

/** It takes the first of the addresses that answers. */
export function resolverAt(addresses: readonly string[], port: number): dns.promises.Resolver {
  const resolver = new dns.promises.Resolver({ timeout: QUERY_TIMEOUT, tries: 2 });
  resolver.setServers(addresses.map((address) => `${isIPv6(address) ? `[${address}]` : address}:${port}`));
  return resolver;
}

/** Undefined if the server says that there is no such record. */
export function unlessAbsent<T>(query: Promise<T>): Promise<T | undefined> {
  return query.catch((error) => (ABSENT.includes(codeOf(error) ?? "") ? undefined : Promise.reject(error)));
}

/** Sends one message over TCP, and resolves with the answer. */
export async function exchange(server: NameServer, message: Buffer): Promise<Buffer> {
  const signal = AbortSignal.timeout(UPDATE_TIMEOUT);
  const socket = connect({ ...server, signal });
  const length = Buffer.alloc(2);
  length.writeUInt16BE(message.length);
  socket.write(Buffer.concat([length, message]));
  let received = Buffer.alloc(0);
  try {
    for await (const chunk of socket) {
      received = Buffer.concat([received, chunk]);
      const end = received.length < 2 ? Infinity : 2 + received.readUInt16BE(0);
      if (received.length >= end) return received.subarray(2, end);
    }
  } catch (error) {
    throw signal.aborted ? new Error(`it did not answer within ${UPDATE_TIMEOUT / 1000} s`) : error;
  }
  throw new Error("it closed the connection without an answer");
}

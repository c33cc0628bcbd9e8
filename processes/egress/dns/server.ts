// The name server that `dns.resolve` and its kin reach. No byte of a query is passed on: a listed name is asked for
// anew, so nothing else in the message can carry anything out.
import type { RecordWithTtl } from "node:dns";
import type { Resolver } from "node:dns/promises";
import { Socket } from "node:net";
import { codeOf } from "../../../base/errors.ts";
import type { Names } from "../names.ts";
import {
  encodeAddress,
  encodeName,
  encodeResponse,
  encodeStrings,
  parseQuery,
  type Query,
  Rcode,
  type ResourceRecord,
  words,
} from "./wire.ts";

export const MAX_STREAMS = 256;
export const MAX_QUERY = 1024;
/** A client that leaves this much of its answers unread is cut off. */
export const MAX_UNREAD = 128 * 1024;
const IDLE_TIMEOUT = 30_000;
const Type = { A: 1, NS: 2, CNAME: 5, MX: 15, TXT: 16, AAAA: 28, SRV: 33 };
const RCODES: Record<string, number> = { ENODATA: Rcode.success, ENOTFOUND: Rcode.noSuchName };

type Found = ResourceRecord & { address?: string };

/** `host` is the name without the service and protocol of an SRV query. */
export type Permits = (name: string, host: string) => boolean;

const ofAddress = ({ address, ttl }: RecordWithTtl): Found => ({ data: encodeAddress(address), ttl, address });
const ofName = (name: string, ...numbers: number[]): Found => ({
  data: Buffer.concat([words(...numbers), encodeName(name)]),
});

const QUERIES: Record<number, (client: Resolver, name: string) => Promise<Found[]>> = {
  [Type.A]: async (client, name) => (await client.resolve4(name, { ttl: true })).map(ofAddress),
  [Type.AAAA]: async (client, name) => (await client.resolve6(name, { ttl: true })).map(ofAddress),
  [Type.NS]: async (client, name) => (await client.resolveNs(name)).map((each) => ofName(each)),
  [Type.CNAME]: async (client, name) => (await client.resolveCname(name)).map((each) => ofName(each)),
  [Type.MX]: async (client, name) => (await client.resolveMx(name)).map((mx) => ofName(mx.exchange, mx.priority)),
  [Type.TXT]: async (client, name) => (await client.resolveTxt(name)).map((texts) => ({ data: encodeStrings(texts) })),
  [Type.SRV]: async (client, name) =>
    (await client.resolveSrv(name)).map((srv) => ofName(srv.name, srv.priority, srv.weight, srv.port)),
};

export class NameServer {
  readonly #names: Names;
  /** The oldest is first. */
  readonly #streams = new Set<Socket>();

  constructor(names: Names) {
    this.#names = names;
  }

  /** Takes over `fd`, on which each message follows its 16-bit length. */
  serve(fd: number, permits: Permits): void {
    const stream = new Socket({ fd });
    const close = (closed: Socket): void => void this.#streams.delete(closed.destroy());
    if (this.#streams.add(stream).size > MAX_STREAMS) close(this.#streams.values().next().value as Socket);
    for (const event of ["error", "close", "timeout"]) stream.on(event, () => close(stream));

    const send = (response: Buffer): void => {
      if (stream.writableLength > MAX_UNREAD) close(stream);
      else if (stream.writable) stream.write(response);
    };
    let unread = Buffer.alloc(0);
    stream.setTimeout(IDLE_TIMEOUT).on("data", (bytes: Buffer) => {
      unread = Buffer.concat([unread, bytes]);
      while (unread.length >= 2) {
        const end = 2 + unread.readUInt16BE();
        if (end > 2 + MAX_QUERY) return close(stream);
        if (end > unread.length) return;
        const query = parseQuery(Buffer.from(unread.subarray(2, end)));
        if (!query) return close(stream);
        unread = unread.subarray(end);
        this.#answer(query, permits).then(send);
      }
    });
  }

  async #answer(query: Query, permits: Permits): Promise<Buffer> {
    const { name, type } = query;
    const ask = QUERIES[type];
    if (!ask) return encodeResponse(query, Rcode.notImplemented);
    const host = type === Type.SRV ? name?.replace(/^_[a-z\d-]{1,15}\._(tcp|udp)\./, "") : name;
    if (!name || !host || !permits(name, host)) return encodeResponse(query, Rcode.noSuchName);
    try {
      const records = await this.#names.ask(({ client }) => ask(client, `${name}.`));
      this.#names.remember(
        name,
        records.flatMap(({ address }) => address ?? []),
      );
      return encodeResponse(query, Rcode.success, records);
    } catch (error) {
      return encodeResponse(query, RCODES[codeOf(error) ?? ""] ?? Rcode.serverFailure);
    }
  }
}

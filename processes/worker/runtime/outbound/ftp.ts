import { isIP } from "node:net";
import { Readable, Writable } from "node:stream";
import type { ReadableStream } from "node:stream/web";
import type { AccessOptions, Client } from "basic-ftp";
import { type FetchOptions, OutboundError } from "../../../../api/outbound.ts";
import { codeOf, messageOf } from "../../../../base/errors.ts";
import { libraries } from "../application/libraries.ts";
import { rejection } from "./failures.ts";
import { credentialsOf, decoded, peerOf, tlsOptionsOf } from "./peer.ts";
import { denial, type Permissions } from "./permissions.ts";
import type { Transfer, Work } from "./transfer.ts";

type Operation = (client: Client, path: string, request: Request, transfer: Transfer) => Promise<Response>;

const OPERATIONS: Record<string, Operation> = {
  GET: (client, path, _request, transfer) =>
    path === "" || path.endsWith("/") ? list(client, path) : download(client, path, transfer),
  async PUT(client, path, { body }): Promise<Response> {
    await client.uploadFrom(body ? Readable.fromWeb(body as ReadableStream) : Readable.from([]), path);
    return new Response(null, { status: 204 });
  },
  async DELETE(client, path): Promise<Response> {
    await client.remove(path);
    return new Response(null, { status: 204 });
  },
};

/** Throws at once if the request cannot be made. */
export function prepareFtp(
  url: URL,
  request: Request,
  { tls, socketPath }: FetchOptions,
  permissions: Permissions,
): Work<Response> {
  const operation = OPERATIONS[request.method];
  if (!operation) throw new TypeError(`FTP takes GET, PUT and DELETE, not ${request.method}`);
  if (socketPath !== undefined) throw new TypeError("FTP cannot use a Unix socket");
  // As in RFC 1738, the path is relative to the login directory.
  const path = decoded(url.pathname.slice(1), "path");
  const peer = peerOf(url);
  permissions.requirePeer(peer);
  const secure = url.protocol === "ftps:" ? "implicit" : tls !== undefined;
  const secureOptions = secure ? { ...tlsOptionsOf(tls), servername: isIP(peer.host) ? "" : peer.host } : undefined;
  const access: AccessOptions = { ...peer, ...credentialsOf(url), secure, secureOptions };

  return async (transfer) => {
    const { Client } = libraries.load<typeof import("basic-ftp")>("basic-ftp");
    const client = new Client(0, { maxListingBytes: transfer.maxBytes });
    transfer.onEnd(() => client.close());
    try {
      await client.access(access);
      return await operation(client, path, request, transfer);
    } catch (error) {
      throw explained(error, peer.host, transfer);
    } finally {
      // Closes a data connection that was still being made when the client closed.
      client.ftp.dataSocket?.destroy();
      transfer.end();
    }
  };
}

async function download(client: Client, path: string, transfer: Transfer): Promise<Response> {
  const chunks: Buffer[] = [];
  const sink = new Writable({
    write(chunk: Buffer, _encoding, done) {
      chunks.push(chunk);
      Promise.try(() => transfer.count(chunk.length)).then(() => done(), done);
    },
  });
  await client.downloadTo(sink, path);
  return new Response(Buffer.concat(chunks));
}

async function list(client: Client, path: string): Promise<Response> {
  // Servers read the argument of LIST as options and globs.
  if (path !== "") await client.cd(path);
  return Response.json((await client.list()).map(({ name, size, isDirectory }) => ({ name, size, isDirectory })));
}

/** basic-ftp gives most failures no code, so they are told apart by their messages. */
function explained(error: unknown, host: string, transfer: Transfer): unknown {
  const code: unknown = codeOf(error);
  const message = messageOf(error);
  if (typeof code === "number") return rejection(transfer.step, message, code);
  const [, deniedPort] = /data connection.* connect EACCES \S+:(\d+)/.exec(message) ?? [];
  if (deniedPort) return denial({ host, port: Number(deniedPort) }, error);
  if (message.includes("Maximum bytes exceeded")) return transfer.tooLarge();
  if (!/unexpectedly|open data connection/.test(message)) return error;
  return new OutboundError("connection", `${transfer.step}: ${message}`, { cause: error });
}

// The runtime's own fetch does the work, so that its Request, Response and FormData are the application's.
import type { Dispatcher } from "undici";
import type { FetchOptions } from "../../../../api/outbound.ts";
import { isDecodedByFetch } from "./content-coding.ts";
import { fetchThrough } from "./dispatcher.compat.ts";
import { credentialsOf, peerOf } from "./peer.ts";
import type { Permissions } from "./permissions.ts";
import type { ConnectionPools } from "./pools.ts";
import type { Transfer, Work } from "./transfer.ts";

/** A body up to this size frees its connection even if nobody reads it. */
const READ_AHEAD = 64 * 1024;
const MAX_STATUS = 599;

/** Throws at once if the request cannot be made. */
export function prepareHttp(
  url: URL,
  request: Request,
  options: FetchOptions,
  permissions: Permissions,
  pools: ConnectionPools,
): Work<Response> {
  const { headers } = request;
  const credentials = credentialsOf(url);
  if (credentials && !headers.has("authorization")) {
    headers.set(
      "authorization",
      `Basic ${Buffer.from(`${credentials.user}:${credentials.password}`).toString("base64")}`,
    );
  }
  if (!headers.has("user-agent")) headers.set("user-agent", "redoubt");

  const { tls } = options;
  const socketPath = options.socketPath === undefined ? undefined : permissions.requireSocket(options.socketPath);
  const poolOf = (target: URL): Dispatcher => {
    if (socketPath === undefined) permissions.requirePeer(peerOf(target));
    // Like the Authorization header, a client certificate does not follow a redirect to another origin.
    return pools.get(target.origin === url.origin ? tls : { ca: tls?.ca, verify: tls?.verify }, socketPath);
  };
  poolOf(url);

  return async (transfer) => {
    const response = await fetchThrough(poolOf, request, transfer.signal);
    if (response.body) return bounded(response, response.body, transfer);
    transfer.end();
    return response;
  };
}

function bounded(response: Response, source: ReadableStream<Uint8Array>, transfer: Transfer): Response {
  const headers = new Headers(response.headers);
  transfer.expect(Number(headers.get("content-length")));
  // They describe bytes that the caller never sees, and would mislead a client that the response is passed to.
  if (isDecodedByFetch(headers)) {
    headers.delete("content-encoding");
    headers.delete("content-length");
  }

  const reader = source.getReader();
  const body = new ReadableStream<Uint8Array>(
    {
      pull: (controller) =>
        transfer.run(async () => {
          const { done, value } = await reader.read();
          if (done) {
            transfer.end();
            controller.close();
          } else {
            transfer.count(value.length);
            controller.enqueue(value);
          }
        }),
      cancel(reason) {
        transfer.end();
        return reader.cancel(reason).catch(() => {});
      },
    },
    { highWaterMark: READ_AHEAD, size: (chunk) => chunk.length },
  );
  return describedAs(response, new Response(body, { status: Math.min(response.status, MAX_STATUS), headers }));
}

/** The constructor refuses some of what fetch accepts: a reason beyond Latin-1, and a status above 599. */
function describedAs(original: Response, copy: Response): Response {
  const { status, statusText, url, redirected, type } = original;
  const clone = (): Response => describedAs(copy, Response.prototype.clone.call(copy));
  for (const [name, value] of Object.entries({ status, statusText, url, redirected, type, clone })) {
    Object.defineProperty(copy, name, { value, configurable: true });
  }
  return copy;
}

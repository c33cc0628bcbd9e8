// Decides whether a request of the app's goes to the host, and with which headers. llhttp has checked its syntax.

import type { IncomingMessage } from "node:http";
import { isIPv6 } from "node:net";
import { forEachEndToEnd } from "../../../base/hop-by-hop.ts";
import type { SecretHost } from "../../../settings/model.ts";
import type { Credentials, Secret } from "./credentials.ts";

export const MAX_HEAD_BYTES = 64 * 1024;
export const MAX_HEADERS = 200;

const DROPPED = new Set([
  // These are written anew, so that the host reads the request as it was read here.
  "host",
  "content-length",
  "expect",
  // These ask for a response in which a secret could not be recognised: compressed, recoded or cut into pieces.
  "accept-encoding",
  "accept-charset",
  "sec-websocket-extensions",
  "range",
  "if-range",
  "request-range",
]);

/** A request that is answered here, with this status. */
export class Refusal extends Error {
  readonly status: number;

  constructor(status: number, message: string) {
    super(message);
    this.status = status;
  }
}

/** As in a `host` header. */
export function authorityOf({ host, port }: SecretHost): string {
  return `${isIPv6(host) ? `[${host}]` : host}${port === 443 ? "" : `:${port}`}`;
}

export function hasBody({ headers }: IncomingMessage): boolean {
  return headers["transfer-encoding"] !== undefined || Number(headers["content-length"]) > 0;
}

export function asksForWebSocket(request: IncomingMessage): boolean {
  return request.method === "GET" && request.headers.upgrade?.toLowerCase() === "websocket" && !hasBody(request);
}

/** Names and values in turn. Throws a Refusal. `warn` hears of each placeholder that goes out as it is. */
export function headersForHost(
  request: IncomingMessage,
  peer: SecretHost,
  credentials: Credentials,
  warn: (problem: string) => void,
): string[] {
  const authority = authorityOf(peer);
  check(request, peer, authority);
  const withheld = ({ name }: Secret, reason: string): void =>
    warn(`the placeholder of ${name} went to ${authority} as it is, ${reason}`);
  for (const secret of credentials.secretsIn(request.url as string))
    withheld(secret, "since a URL never gets a secret");

  const headers = ["host", request.headers.host as string, "accept-encoding", "identity", ...framingOf(request)];
  forEachEndToEnd(request.rawHeaders, (name, value) => {
    if (DROPPED.has(name)) return;
    if (credentials.isCredential(name)) {
      const onWithheld = (secret: Secret): void => withheld(secret, `since its "secret" line does not list that host`);
      headers.push(name, credentials.fill(value, peer, onWithheld));
      return;
    }
    for (const secret of credentials.secretsIn(value)) {
      withheld(secret, `in a header that is not for credentials; if it is, add: secret_header ${name}`);
    }
    headers.push(name, value);
  });
  return headers;
}

function check(
  { method, url, httpVersion, rawHeaders, headers }: IncomingMessage,
  peer: SecretHost,
  authority: string,
): void {
  if (httpVersion !== "1.1" && httpVersion !== "1.0") throw new Refusal(505, "only HTTP/1 is spoken here");
  if (rawHeaders.length > 2 * MAX_HEADERS) throw new Refusal(431, `it has more than ${MAX_HEADERS} headers`);
  if (method === "TRACE") throw new Refusal(405, "TRACE would repeat the request");
  // A whole URL would overrule the host header.
  if (!url?.startsWith("/")) throw new Refusal(400, "its target is not a path");
  const hosts = rawHeaders.filter((name, index) => index % 2 === 0 && name.toLowerCase() === "host");
  const named = headers.host?.toLowerCase();
  if (hosts.length !== 1 || (named !== authority && (peer.port !== 443 || named !== `${authority}:443`))) {
    throw new Refusal(421, `its host header is not ${authority}`);
  }
  if ((headers["transfer-encoding"]?.toLowerCase() ?? "chunked") !== "chunked") {
    throw new Refusal(501, "its transfer coding is not chunked");
  }
}

function framingOf(request: IncomingMessage): string[] {
  const { method, headers } = request;
  const length = headers["content-length"];
  const isRetrieval = method === "GET" || method === "HEAD";
  if (!hasBody(request)) return isRetrieval ? [] : ["content-length", "0"];
  const framing = length === undefined ? ["transfer-encoding", "chunked"] : ["content-length", `${BigInt(length)}`];
  // A host that ignores such a body takes it for the start of a request, whose own body the next request would be.
  return isRetrieval ? [...framing, "connection", "close"] : framing;
}

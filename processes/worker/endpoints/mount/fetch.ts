import { authorityOf, schemeOf } from "../../core/client.ts";
import type { Exchange } from "../../core/exchange.ts";
import { isResponse } from "../../request/response/web-response.ts";
import { send } from "../handler/send.ts";
import { forwardedHeaders, forwardedTarget } from "../proxy/forwarded-head.ts";

export interface FetchApplication {
  fetch(request: Request, environment: object): unknown;
}

/** The Fetch standard lets no Request have these. */
const FORBIDDEN_METHODS = ["CONNECT", "TRACE", "TRACK"];

export async function serveFetch(exchange: Exchange, prefix: string, application: FetchApplication): Promise<void> {
  const { method, body, signal } = exchange;
  // A URL would turn a backslash in its path into a slash.
  const target = forwardedTarget(exchange, prefix).replace(/^[^?]*\\/, (path) => path.replaceAll("\\", "%5C"));
  const url = `${schemeOf(exchange)}://${authorityOf(exchange)}${target}`;
  if (FORBIDDEN_METHODS.includes(method.toUpperCase())) return exchange.respond(501);
  if (!URL.canParse(url)) return exchange.respond(400);

  const hasBody = body && method !== "GET" && method !== "HEAD";
  const request = new Request(url, {
    method,
    signal,
    body: hasBody ? ReadableStream.from(body) : null,
    duplex: "half",
  });
  const headers = forwardedHeaders(exchange, prefix);
  for (let index = 0; index < headers.length; index += 2) {
    request.headers.append(headers[index] as string, headers[index + 1] as string);
  }
  // Keeps the Request alive: once it has been collected, its signal no longer aborts.
  exchange.onFinish(() => request);

  const response = await application.fetch(request, {});
  if (!isResponse(response)) throw new TypeError("fetch did not return a Response");
  await send(exchange, response);
}

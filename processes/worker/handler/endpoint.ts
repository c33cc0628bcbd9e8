import { buffer } from "node:stream/consumers";
import type { Callable } from "../application/application.ts";
import type { Exchange } from "../http/exchange.ts";
import { failWith } from "../response/failure.ts";
import { send } from "../response/send.ts";
import type { Endpoint } from "../routing/router.ts";
import { HandlerRequest } from "./request.ts";

const NO_BODY = Buffer.alloc(0);

/** Calls a handler once the body is in. One that returns at once costs no promise. */
export function createHandlerEndpoint(handler: Callable): Endpoint {
  const culprit = `handler ${handler.name}`;

  function run(exchange: Exchange, body: Buffer): void {
    const fail = (error: unknown): void => failWith(exchange, error, culprit);
    try {
      const result = handler.call(new HandlerRequest(exchange, body));
      if (result instanceof Promise) result.then((value) => send(exchange, value)).catch(fail);
      else send(exchange, result)?.catch(fail);
    } catch (error) {
      fail(error);
    }
  }

  return (exchange) => {
    if (!exchange.body) return run(exchange, NO_BODY);
    buffer(exchange.body).then(
      (body) => run(exchange, body),
      (error) => failWith(exchange, error, culprit),
    );
  };
}

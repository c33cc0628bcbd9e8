import { SettingsError } from "../../../../settings/errors.ts";
import type { Route, Settings } from "../../../../settings/model.ts";
import { currentRequest } from "../../core/current-request.ts";
import type { Endpoint, Exchange } from "../../core/exchange.ts";
import { wholeBodyOf } from "../../request/body/request-body.ts";
import { HandlerRequest, requestOf } from "../../request/handler-request.ts";
import { failWith } from "../../request/response/failure.ts";
import { type Declarations, declarationsOf } from "../../request/validation/parameters.ts";
import type { Application, Callable } from "../../runtime/application/application.ts";
import { hooks } from "../../runtime/life-cycle/hooks.ts";
import { passes } from "./check.ts";
import { send } from "./send.ts";

/** Reads the body, validates, and calls the handler. With nothing to wait for, a synchronous one costs no promise. */
export function createHandlerEndpoint(
  handler: Callable,
  route: Route,
  settings: Settings,
  application: Application,
): Endpoint {
  const culprit = `handler ${handler.name}`;
  const declarations = declarationsOf(route, settings, application);
  const onBodyChunk = route.onBodyChunk && application.callable(route.onBodyChunk);
  const isStreamed = route.streamBody || onBodyChunk !== undefined;
  const formRule = route.parameters.find((rule) => rule.source === "body");
  if (isStreamed && formRule) {
    const problem = "a form is validated from the whole body, which stream_body and on_body_chunk do not keep";
    throw new SettingsError(formRule.at, `${problem}; remove this line, or write qs: before its method`);
  }

  function answer(exchange: Exchange, result: unknown): void {
    send(exchange, result)?.catch((error) => failWith(exchange, error, culprit));
  }

  async function prepareAndCall(exchange: Exchange, declared: Declarations | undefined): Promise<void> {
    const request = requestOf(exchange);
    const body = HandlerRequest.bodyOf(request);
    body.isStreamed = isStreamed;
    if (!isStreamed) await body.keep();
    if (declared) await HandlerRequest.validate(request, declared);
    if (onBodyChunk) await handOver(exchange, body.chunks(), onBodyChunk);
    for (const hook of hooks.request) {
      if (!(await passes(exchange, { name: "a request hook", run: () => hook(request) }))) return;
    }
    if (!exchange.isFinished) answer(exchange, await handler.call(request));
  }

  function work(exchange: Exchange, task: () => Promise<void>): void {
    const lifetime = HandlerRequest.lifetimeOf(requestOf(exchange));
    lifetime.extend(() => task().catch((error) => failWith(exchange, error, culprit)));
  }

  function answerLater(exchange: Exchange, result: Promise<unknown>): void {
    HandlerRequest.lifetimeOf(requestOf(exchange)).extend(async () => {
      try {
        answer(exchange, await result);
      } catch (error) {
        failWith(exchange, error, culprit);
      }
    });
  }

  function call(exchange: Exchange): void {
    try {
      const result = handler.call(requestOf(exchange));
      if (result instanceof Promise) answerLater(exchange, result);
      else answer(exchange, result);
    } catch (error) {
      failWith(exchange, error, culprit);
    }
  }

  // Async context is costly, so it is skipped for a handler that has always answered synchronously.
  let hasWaited: boolean | undefined;

  return (exchange) => {
    const declared = declarations.size > 0 ? declarations.get(exchange.method) : undefined;
    const awaitsBody = exchange.body && (isStreamed || !wholeBodyOf(exchange));
    if (awaitsBody || declared || hooks.request.length > 0) {
      return currentRequest.follow(exchange, () => work(exchange, () => prepareAndCall(exchange, declared)));
    }
    if (hasWaited === false && !exchange.body) currentRequest.hold(exchange, () => call(exchange));
    else currentRequest.follow(exchange, () => call(exchange));
    hasWaited ||= !exchange.isFinished;
  };
}

/** Passes each chunk to on_body_chunk. Reading pauses until the hook has finished. */
async function handOver(exchange: Exchange, chunks: AsyncIterable<Buffer>, hook: Callable): Promise<void> {
  try {
    for await (const chunk of chunks) {
      if ((await hook.call(exchange.request, chunk)) === false) throw new Error("it returned false");
    }
  } catch (error) {
    failWith(exchange, error, `on_body_chunk ${hook.name}`);
  }
}

import type { RequestListener } from "node:http";
import { Server } from "node:net";
import { messageOf } from "../../../../base/errors.ts";
import { quoted, SettingsError } from "../../../../settings/errors.ts";
import type { ExportName } from "../../../../settings/model.ts";
import type { Endpoint, Exchange } from "../../core/exchange.ts";
import { failWith } from "../../request/response/failure.ts";
import type { Application } from "../../runtime/application/application.ts";
import { dispatchToFetch, type FetchApplication } from "./fetch.ts";
import { captureRejections, emitRequest, type OnFailure } from "./server.compat.ts";

const http = process.getBuiltinModule("node:http");

/** Gives a request to the application. A throw or a rejection is the application's failure. */
type Dispatch = (exchange: Exchange, onFailure: OnFailure) => unknown;

interface Fastify {
  server: Server;
  ready(): PromiseLike<unknown>;
}

/** The application sees paths without the prefix, as it would on a server of its own. */
export function createMount(prefix: string, reference: ExportName, application: Application): Endpoint {
  const exported = application.exported(reference);
  const culprit = `mount ${reference.name}`;
  let dispatch: Dispatch;
  const tracked = application.track(reference.name, (exchange: Exchange, fail: OnFailure) => dispatch(exchange, fail));
  application.startAfter(
    dispatchTo(exported, prefix).then(
      (ready) => {
        dispatch = ready;
      },
      (error) => {
        throw new SettingsError(reference.at, `cannot mount ${quoted(reference.name)}: ${messageOf(error)}`);
      },
    ),
  );

  return (exchange) => {
    if (exchange.isFinished) return;
    if (isMiscased(exchange.method)) return exchange.respond(501);
    const fail = (error: unknown): void => failWith(exchange, error, culprit);
    try {
      const result = tracked.call(exchange, fail);
      if (result instanceof Promise) result.catch(fail);
    } catch (error) {
      fail(error);
    }
  };
}

/** Express would give "post" to its POST handlers, past middleware that compares req.method with "POST". */
function isMiscased(method: string): boolean {
  const upperCase = method.toUpperCase();
  return method !== upperCase && http.METHODS.includes(upperCase);
}

async function dispatchTo(exported: unknown, prefix: string): Promise<Dispatch> {
  const value = (await exported) as Partial<FetchApplication & Fastify> | undefined;
  if (value instanceof Server) return dispatchToServer(value, prefix);
  if (value?.server instanceof Server && typeof value.ready === "function") {
    await value.ready();
    return dispatchToServer(value.server, prefix);
  }
  if (typeof value?.fetch === "function") return dispatchToFetch(value as FetchApplication, prefix);
  if (typeof value === "function") return dispatchToServer(new http.Server(value as RequestListener), prefix);
  throw new Error(
    "it is not a (req, res) function, an object with fetch(request), an http.Server or a Fastify instance",
  );
}

function dispatchToServer(server: Server, prefix: string): Dispatch {
  captureRejections(server);
  return (exchange, onFailure) => emitRequest(server, exchange, prefix, onFailure);
}

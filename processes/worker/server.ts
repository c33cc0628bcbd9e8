// Assembles the path of a request for each `server` block: TLS, then HTTP and routing, or a raw protocol.
import type { Server } from "../../settings/model.ts";
import { rawProtocol } from "./endpoints/raw/protocol.ts";
import type { SiteContext } from "./routing/site.ts";
import { Site } from "./routing/site.ts";
import type { Connection, ProtocolFactory } from "./transport/connection/connection.ts";
import { Http1Connection } from "./transport/http1/connection.ts";
import { Http2Connection } from "./transport/http2/connection.ts";
import type { DomainContexts } from "./transport/tls/contexts.ts";
import { TlsProtocolFactory } from "./transport/tls/handshake.ts";
import type { KeymgrLink } from "./transport/tls/keymgr-link.ts";

export interface WorkerContext extends SiteContext {
  contexts: DomainContexts;
  keymgr: KeymgrLink;
}

/** Throws if any server's routes name something that the application does not have. */
export function createProtocolFactories(context: WorkerContext): (server: string, binding: number) => ProtocolFactory {
  const factories = new Map(context.settings.servers.map((server) => [server.name, factoriesOf(server, context)]));
  return (server, binding) => factories.get(server)?.[binding] as ProtocolFactory;
}

/** One for each binding. */
function factoriesOf(server: Server, context: WorkerContext): ProtocolFactory[] {
  const { settings, application, contexts, keymgr } = context;
  const site = new Site(server, context);
  const http1 = (connection: Connection): void => new Http1Connection(connection, site).start();
  const http2 = (connection: Connection): void => new Http2Connection(connection, site).start();
  const factory = (byDefault: ProtocolFactory["start"], protocols = {}): ProtocolFactory =>
    server.tls
      ? new TlsProtocolFactory({
          settings: settings.tls,
          domains: site.domains,
          contexts,
          keymgr,
          protocols,
          byDefault,
        })
      : { start: byDefault };
  const http = factory(http1, { ...(settings.http.http2 && { h2: http2 }), "http/1.1": http1 });
  return server.bindings.map(({ handler }) => (handler ? factory(rawProtocol(handler, application, settings)) : http));
}

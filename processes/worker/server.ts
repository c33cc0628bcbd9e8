// Assembles the path of a request for each `server` block: TLS, then HTTP and routing, or a raw protocol.
import type { Server, Settings } from "../../settings/model.ts";
import { tlsDomains } from "../../settings/queries.ts";
import { rawProtocol } from "./endpoints/raw/protocol.ts";
import type { SiteContext } from "./routing/site.ts";
import { Site } from "./routing/site.ts";
import { keepSpecimens } from "./specimens.ts";
import type { Connection, ProtocolFactory } from "./transport/connection/connection.ts";
import { behindProxyHeader } from "./transport/connection/proxy-protocol.ts";
import { Http1Connection } from "./transport/http1/connection.ts";
import { Http2Connection } from "./transport/http2/connection.ts";
import { type DomainLookup, TlsProtocolFactory } from "./transport/tls/handshake.ts";

/** Throws if any server's routes name something that the application does not have. */
export function createProtocolFactories(context: SiteContext): (server: string, binding: number) => ProtocolFactory {
  const factories = new Map(context.settings.servers.map((server) => [server.name, factoriesOf(server, context)]));
  return (server, binding) => factories.get(server)?.[binding] as ProtocolFactory;
}

/** One for each binding. */
function factoriesOf(server: Server, context: SiteContext): ProtocolFactory[] {
  const { settings, application, contexts, keymgr } = context;
  const site = new Site(server, context);
  keepSpecimens(site);
  const http1 = (connection: Connection): void => new Http1Connection(connection, site).start();
  const http2 = (connection: Connection): void => new Http2Connection(connection, site).start();
  const factory = (domains: DomainLookup, byDefault: ProtocolFactory["start"], protocols = {}): ProtocolFactory =>
    server.tls
      ? new TlsProtocolFactory({
          settings: settings.tls,
          domains,
          contexts,
          keymgr,
          protocols,
          byDefault,
        })
      : { start: byDefault };
  const http = factory(site.domains, http1, { ...(settings.http.http2 && { h2: http2 }), "http/1.1": http1 });
  const rawDomains = settings.domains.some((domain) => domain.server === server.name)
    ? site.domains
    : firstDomain(settings);
  return server.bindings
    .map(({ handler }) => (handler ? factory(rawDomains, rawProtocol(handler, application, settings)) : http))
    .map((each) => (server.proxyProtocol ? behindProxyHeader(each, settings.http) : each));
}

/** As in Kore, a raw protocol on a server with no domain has the first domain's certificate and client_verify. */
function firstDomain(settings: Settings): DomainLookup {
  const [first] = tlsDomains(settings);
  return { find: () => first, fallback: () => first };
}

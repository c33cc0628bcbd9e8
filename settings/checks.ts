// What no single directive can check: that blocks are complete and agree with each other.
import { checkAcme } from "./directives/acme.ts";
import { checkOutbound } from "./directives/outbound.ts";
import { quoted, SettingsError } from "./errors.ts";
import type { Domain, Settings } from "./model.ts";
import { lookUp } from "./names.ts";
import { domainId, tlsDomains } from "./queries.ts";

export function checkSettings(settings: Settings): void {
  for (const server of settings.servers) {
    if (server.bindings.length === 0) {
      throw new SettingsError(server.at, `server ${quoted(server.name)} listens nowhere; add "bind HOST PORT"`);
    }
    if (server.proxyProtocol && settings.http.trustedProxies.length === 0) {
      throw new SettingsError(
        server.proxyProtocol.at,
        `proxy_protocol: no peer is trusted; add "trusted_proxies ADDRESS"`,
      );
    }
    const isRaw = server.bindings.some(({ handler }) => handler);
    if (isRaw && server.tls && tlsDomains(settings).length === 0) {
      const remedy = `add "tls no", or a domain block with "attach ${server.name}"`;
      throw new SettingsError(server.at, `server ${quoted(server.name)} has TLS but no certificate; ${remedy}`);
    }
  }
  const seen = new Map<string, Domain>();
  for (const domain of settings.domains) {
    checkDomain(settings, domain);
    const twin = seen.get(domainId(domain));
    if (twin) throw new SettingsError(domain.at, `domain ${quoted(domain.pattern)} is already declared at ${twin.at}`);
    seen.set(domainId(domain), domain);
  }
  for (const { name, command, at } of settings.apps) {
    if (command.length === 0) throw new SettingsError(at, `app ${quoted(name)} runs nothing; add "run SCRIPT"`);
  }
  checkAcme(settings);
  checkOutbound(settings);
}

function checkDomain(settings: Settings, domain: Domain): void {
  const fail = (problem: string): never => {
    throw new SettingsError(domain.at, `domain ${quoted(domain.pattern)} ${problem}`);
  };
  if (domain.server === "") {
    // The only server may be a private one for metrics, where a site with a certificate does not belong.
    const hasCertificate = domain.acme || domain.certFile;
    const fitting = settings.servers.find(({ tls }) => tls) ?? (hasCertificate ? undefined : settings.servers[0]);
    fail(
      fitting
        ? `has no server; add "attach ${fitting.name}"`
        : 'has no server; beside a server block, port 443 needs one too: add one with "bind 0.0.0.0 443", and "attach" it',
    );
  }
  const server = lookUp(settings.servers, "server", domain.server, domain.at);
  if (!domain.acme && !domain.certFile !== !domain.keyFile) fail("needs both certfile and certkey, or neither");
  if (domain.clientVerify && !server.tls) fail("has client_verify, but its server has no TLS");
  const hasUpstream = domain.routes.some(({ target }) => target.kind === "proxy" || target.kind === "app");
  if (domain.proxy && !hasUpstream && !domain.aliasOf) {
    const { at, directive } = domain.proxy;
    throw new SettingsError(at, `${directive}: the domain has no upstream or app; add "proxy /PREFIX/ URL"`);
  }
  for (const { target, path, authenticate, at } of domain.routes) {
    if (authenticate) lookUp([...settings.authentications, ...settings.basicAuths], "authentication", authenticate, at);
    if (target.kind === "app") lookUp(settings.apps, "app", target.name, at);
    if (target.kind === "handler" && target.handler.name === "") {
      throw new SettingsError(at, `route ${quoted(path)} has no handler; add "handler NAME"`);
    }
  }
}

// What no single directive can check: that blocks are complete and agree with each other.
import { checkAcme } from "./directives/acme.ts";
import { quoted, SettingsError, suggestion } from "./errors.ts";
import type { Domain, Settings } from "./model.ts";
import { domainId } from "./queries.ts";

export function checkSettings(settings: Settings, file: string): void {
  if (settings.servers.length === 0) {
    throw new SettingsError(file, `there is no server block; add one with a "bind HOST PORT" line`);
  }
  for (const server of settings.servers) {
    if (server.bindings.length === 0) {
      throw new SettingsError(server.at, `server ${quoted(server.name)} listens nowhere; add "bind HOST PORT"`);
    }
  }
  const seen = new Map<string, Domain>();
  for (const domain of settings.domains) {
    checkDomain(settings, domain);
    const twin = seen.get(domainId(domain));
    if (twin) throw new SettingsError(domain.at, `domain ${quoted(domain.pattern)} is already declared at ${twin.at}`);
    seen.set(domainId(domain), domain);
  }
  checkAcme(settings);
}

function checkDomain(settings: Settings, domain: Domain): void {
  const fail = (problem: string): never => {
    throw new SettingsError(domain.at, `domain ${quoted(domain.pattern)} ${problem}`);
  };
  const names = settings.servers.map((server) => server.name);
  if (domain.server === "") fail(`has no server; add "attach ${names[0]}"`);
  const server = settings.servers.find(({ name }) => name === domain.server);
  if (!server) fail(`is attached to the unknown server ${quoted(domain.server)}${suggestion(domain.server, names)}`);
  if (!domain.acme && !domain.certFile !== !domain.keyFile) fail("needs both certfile and certkey, or neither");
  if (domain.clientVerify && !server?.tls) fail("has client_verify, but its server has no TLS");
  for (const { target, path, at } of domain.routes) {
    if (target.kind === "handler" && target.handler.name === "") {
      throw new SettingsError(at, `route ${quoted(path)} has no handler; add "handler NAME"`);
    }
  }
}

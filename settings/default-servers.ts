// The two servers that a configuration has if it declares none.
import { SettingsError } from "./errors.ts";
import type { DefaultPort, Server, Settings } from "./model.ts";

/** deploy/container.conf adds this server. If it counted as one, reloading an emptied file would close every real listener. */
const HEALTH_SERVER = "container-health";

export const HTTPS_PORT = 443;
export const HTTP_PORT = 80;

/** Attaches every domain to a TLS server on all addresses, and adds a plain one that redirects to it. */
export function addDefaultServers(settings: Settings, file: string): void {
  const { servers, domains, ports } = settings;
  const declared = servers.find(({ name }) => name !== HEALTH_SERVER);
  if (declared) return refusePorts(ports, declared);

  const unattached = domains.filter(({ server }) => server === "");
  const at = unattached[0]?.at;
  if (!at) throw new SettingsError(file, `there is no server block and no domain; add "domain NAME {"`);
  const { https = { at, port: HTTPS_PORT }, http = { at, port: HTTP_PORT } } = ports;
  if (https.port === http.port && http.port !== 0) {
    throw new SettingsError((ports.http ?? https).at, `https_port and http_port are both ${http.port}`);
  }
  servers.unshift(onEveryAddress("https", https), {
    ...onEveryAddress("http", http),
    tls: false,
    redirectsTo: "https",
  });
  for (const domain of unattached) domain.server = "https";
}

function refusePorts(ports: Settings["ports"], server: Server): void {
  for (const [scheme, { at }] of Object.entries(ports)) {
    throw new SettingsError(at, `${scheme}_port has no effect beside the server at ${server.at}; remove one of them`);
  }
}

function onEveryAddress(name: string, { at, port }: DefaultPort): Server {
  const bindings = [
    { at, host: "0.0.0.0", port },
    { at, host: "::", port, isOptional: true },
  ];
  return { at, name, tls: true, bindings };
}

import { type Load, measure, measureByClient, measureHttp2 } from "./measure.ts";
import type { Listener, ServerName } from "./servers.ts";

export interface Target {
  server: ServerName;
  listener: Listener;
  /** Set when Redoubt is compared with another configuration of itself. */
  label?: string;
}

export interface Scenario {
  name: string;
  path: string;
  load: Load;
  /** Redoubt is first, and is compared with each of the others. */
  targets: Target[];
}

const SCHEMES = [
  ["plain", "plain", "logged"],
  ["TLS", "tls", "loggedTls"],
] as const;

function scenario(
  name: string,
  path: string,
  listener: Listener,
  peers: (ServerName | Target)[],
  load: Load = measure,
): Scenario {
  const targets = ["Redoubt" as const, ...peers].map((peer) =>
    typeof peer === "string" ? { server: peer, listener } : peer,
  );
  return { name, path, load, targets };
}

function proxying(name: string, path: string, ...servers: ServerName[]): Scenario {
  return { name, path, load: measure, targets: servers.map((server) => ({ server, listener: "tls" })) };
}

export const scenarios: Scenario[] = [
  ...SCHEMES.flatMap(([scheme, listener, logged]) => [
    scenario(`Hello-world, ${scheme}`, "/hello", listener, ["nginx", "h2o", "Caddy", "Fastify"]),
    scenario(`Small JSON, ${scheme}`, "/json", listener, ["nginx", "Fastify"]),
    scenario(`Access log on, ${scheme}`, "/hello", logged, [
      "nginx",
      { server: "Redoubt", listener, label: "itself, log off" },
    ]),
    scenario(`1 KiB file, ${scheme}`, "/www/1k.bin", listener, ["nginx", "h2o", "Caddy"]),
    scenario(`1 MiB file, ${scheme}`, "/www/1m.bin", listener, ["nginx", "h2o", "Caddy"]),
  ]),
  scenario("Last of 1,000 routes", "/hello", "crowded", [
    { server: "Redoubt", listener: "plain", label: "itself, few routes" },
  ]),
  scenario("Full handshake, P-256", "/hello", "tls", ["nginx", "h2o", "Caddy"], measureByClient("handshakes")),
  scenario("Full handshake, RSA-2048", "/hello", "rsa", ["nginx", "h2o"], measureByClient("handshakes")),
  scenario("HTTP/2, 10 streams", "/hello", "tls", ["Caddy", "nginx", "h2o"], measureHttp2),
  proxying("Proxy, TLS in front", "/hello", "Redoubt as a proxy", "nginx as a proxy"),
  proxying("Proxy, heads that differ", "/tagged", "Redoubt as a proxy", "nginx as a proxy"),
  proxying("Express as an app, TLS", "/hello", "Redoubt and Express", "nginx and Express"),
  scenario("PostgreSQL query", "/query", "plain", ["Fastify"]),
  scenario("WebSocket echo", "/echo", "plain", ["ws"], measureByClient("echoes")),
];

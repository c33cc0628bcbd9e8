import { type Load, measure, measureByClient, measureHttp2, measureWith } from "./measure.ts";
import { FROM_BROWSER, JSON_POST } from "./requests.ts";
import type { Listener, ServerName } from "./servers.ts";

export interface Target {
  server: ServerName;
  listener: Listener;
  /** Set when Redoubt is compared with another configuration of itself. */
  label?: string;
  /** In place of the scenario's. */
  path?: string;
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

function between(name: string, path: string, ...servers: ServerName[]): Scenario {
  return { name, path, load: measure, targets: servers.map((server) => ({ server, listener: "tls" })) };
}

export const scenarios: Scenario[] = [
  ...SCHEMES.flatMap(([scheme, listener, logged]) => [
    scenario(`Hello-world, ${scheme}`, "/hello", listener, ["nginx", "h2o", "Caddy", "Fastify", "Bun", "Deno"]),
    scenario(`Small JSON, ${scheme}`, "/json", listener, ["nginx", "Fastify", "Bun", "Deno"]),
    scenario(`Access log on, ${scheme}`, "/hello", logged, [
      "nginx",
      { server: "Redoubt", listener, label: "itself, log off" },
    ]),
    scenario(`1 KiB file, ${scheme}`, "/www/1k.bin", listener, ["nginx", "h2o", "Caddy"]),
    scenario(`1 MiB file, ${scheme}`, "/www/1m.bin", listener, ["nginx", "h2o", "Caddy"]),
  ]),
  scenario("Browser's headers, TLS", "/hello", "tls", ["Bun", "Deno", "nginx"], measureWith(FROM_BROWSER)),
  scenario("Browser's cookie read, TLS", "/session", "tls", ["Bun"], measureWith(FROM_BROWSER)),
  scenario("JSON POST, TLS", "/orders", "tls", ["Bun", "Deno"], measureWith(JSON_POST)),
  scenario("Captured parameter, TLS", "/users/12345", "tls", [
    "Bun",
    "Deno",
    { server: "Redoubt", listener: "tls", label: "itself, exact route", path: "/hello" },
  ]),
  between("Mounted Hono, TLS", "/hello", "Redoubt with Hono", "@hono/node-server"),
  scenario("Last of 1,000 routes", "/hello", "crowded", [
    { server: "Redoubt", listener: "plain", label: "itself, few routes" },
  ]),
  scenario("Full handshake, P-256", "/hello", "tls", ["nginx", "h2o", "Caddy"], measureByClient("handshakes")),
  scenario("Full handshake, RSA-2048", "/hello", "rsa", ["nginx", "h2o"], measureByClient("handshakes")),
  scenario("HTTP/2, 10 streams", "/hello", "tls", ["Caddy", "nginx", "h2o"], measureHttp2),
  between("Proxy, TLS in front", "/hello", "Redoubt as a proxy", "nginx as a proxy"),
  between("Proxy, heads that differ", "/tagged", "Redoubt as a proxy", "nginx as a proxy"),
  between("Express as an app, TLS", "/hello", "Redoubt and Express", "nginx and Express"),
  scenario("PostgreSQL query", "/query", "plain", ["Fastify"]),
  scenario("WebSocket echo", "/echo", "plain", ["ws"], measureByClient("echoes")),
];

/** What --headline measures: these kinds of work, each against one other server. */
export const HEADLINE: Readonly<Record<string, ServerName>> = {
  "Hello-world, plain": "nginx",
  "Hello-world, TLS": "Bun",
  "Browser's headers, TLS": "Bun",
  "JSON POST, TLS": "Bun",
  "Captured parameter, TLS": "Bun",
  "Mounted Hono, TLS": "@hono/node-server",
  "Proxy, TLS in front": "nginx as a proxy",
  "Express as an app, TLS": "nginx and Express",
  "Full handshake, P-256": "nginx",
  "1 MiB file, plain": "nginx",
};

import type { Contender, Listener } from "./contenders.ts";
import { type Load, measure, measureByClient, measureHttp2 } from "./measure.ts";

export interface Entrant {
  contender: Contender;
  listener: Listener;
  /** Set for Redoubt as its own peer. */
  label?: string;
}

export interface Work {
  name: string;
  path: string;
  load: Load;
  /** Redoubt is first, and is compared with each of the others. */
  entrants: Entrant[];
}

const SCHEMES = [
  ["plain", "plain", "logged"],
  ["TLS", "tls", "loggedTls"],
] as const;

function work(
  name: string,
  path: string,
  listener: Listener,
  peers: (Contender | Entrant)[],
  load: Load = measure,
): Work {
  const entrants = ["Redoubt" as const, ...peers].map((peer) =>
    typeof peer === "string" ? { contender: peer, listener } : peer,
  );
  return { name, path, load, entrants };
}

export const works: Work[] = [
  ...SCHEMES.flatMap(([scheme, listener, logged]) => [
    work(`Hello-world, ${scheme}`, "/hello", listener, ["nginx", "h2o", "Caddy", "Fastify"]),
    work(`Small JSON, ${scheme}`, "/json", listener, ["nginx", "Fastify"]),
    work(`Access log on, ${scheme}`, "/hello", logged, [
      "nginx",
      { contender: "Redoubt", listener, label: "itself, log off" },
    ]),
    work(`1 KiB file, ${scheme}`, "/www/1k.bin", listener, ["nginx", "h2o", "Caddy"]),
    work(`1 MiB file, ${scheme}`, "/www/1m.bin", listener, ["nginx", "h2o", "Caddy"]),
  ]),
  work("Last of 1,000 routes", "/hello", "crowded", [
    { contender: "Redoubt", listener: "plain", label: "itself, few routes" },
  ]),
  work("Full handshake, P-256", "/hello", "tls", ["nginx", "h2o", "Caddy"], measureByClient("handshakes")),
  work("Full handshake, RSA-2048", "/hello", "rsa", ["nginx", "h2o"], measureByClient("handshakes")),
  work("HTTP/2, 10 streams", "/hello", "tls", ["Caddy", "nginx", "h2o"], measureHttp2),
  work("PostgreSQL query", "/query", "plain", ["Fastify"]),
  work("WebSocket echo", "/echo", "plain", ["ws"], measureByClient("echoes")),
];

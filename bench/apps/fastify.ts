// fastify.ts PLAIN_PORT TLS_PORT DATABASE_URL
import { readFileSync } from "node:fs";
import Fastify, { type FastifyInstance } from "fastify";
import pg from "pg";

const [plainPort, tlsPort, connectionString] = process.argv.slice(2);
const pool = new pg.Pool({ connectionString, max: 4 });
const https = {
  cert: readFileSync("keys/p256.crt"),
  key: readFileSync("keys/p256.key"),
  ciphers: "TLS_AES_128_GCM_SHA256",
};

for (const [app, port] of [
  [Fastify(), plainPort],
  [Fastify({ https }), tlsPort],
] as [FastifyInstance, string][]) {
  app.get("/hello", () => "Hello, World!");
  app.get("/json", () => ({ message: "Hello, World!" }));
  app.get("/query", async () => (await pool.query("select $1::int as id", [7])).rows[0]);
  await app.listen({ host: "127.0.0.1", port: Number(port) });
}

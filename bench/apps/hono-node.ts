// hono-node.ts TLS_PORT: the Hono application on Hono's own adapter for Node.
import { readFileSync } from "node:fs";
import { createServer } from "node:https";
import { createRequire } from "node:module";
import { app } from "./hono.ts";

const { serve } = createRequire(new URL("../peers/", import.meta.url))("@hono/node-server");

serve({
  fetch: app.fetch,
  hostname: "127.0.0.1",
  port: Number(process.argv[2]),
  createServer,
  serverOptions: {
    cert: readFileSync("keys/p256.crt"),
    key: readFileSync("keys/p256.key"),
    ciphers: "TLS_AES_128_GCM_SHA256",
  },
});

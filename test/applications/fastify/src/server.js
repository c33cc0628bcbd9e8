import { readFile, writeFile } from "node:fs/promises";
import Fastify from "fastify";

const FILE = "state/visits";
const fastify = Fastify({ logger: true });
let visits = Number(await readFile(FILE, "utf8").catch(() => 0));

fastify.addHook("onClose", () => writeFile(FILE, String(visits)));

const body = { type: "object", required: ["name"], properties: { name: { type: "string" } } };
fastify.post("/visits", { schema: { body } }, async (request) => ({
  name: request.body.name,
  visits: ++visits,
  node: process.versions.node,
}));

for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => fastify.close());

await fastify.listen({ port: 4000 });

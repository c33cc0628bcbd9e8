import { join } from "node:path";
import express from "express";
import Fastify from "fastify";
import { Hono } from "hono";

export const expressApp = express();
expressApp.use(express.static(join(import.meta.dirname, "public")));
expressApp.get("/hello/:name", (req, res) => {
  res.json({ hello: req.params.name, mountedAt: req.baseUrl });
});

export const fastifyApp = Fastify();
const body = {
  type: "object",
  required: ["numbers"],
  properties: { numbers: { type: "array", items: { type: "number" } } },
};
fastifyApp.post<{ Body: { numbers: number[] } }>("/sum", { schema: { body } }, (request) => ({
  sum: request.body.numbers.reduce((sum, number) => sum + number, 0),
}));

export const honoApp = new Hono();
honoApp.get("/hello/:name", (c) => c.text(`Hello, ${c.req.param("name")}!`));

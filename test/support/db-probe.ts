// Runs a test's function inside a real handler.
import assert from "node:assert/strict";
import { deserialize } from "node:v8";
import { RawClient } from "./client.ts";

/** The function is sent as text, so it sees only its arguments: these tools, and then the test's own values. */
export const dbProbeApp = `
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { inspect } from "node:util";
import { serialize } from "node:v8";
import { DatabaseError, db } from "redoubt";

const describe = (error) => ({ ...error, name: error.name, message: error.message, shown: inspect(error) });
const failureOf = async (work) => {
  try {
    await (typeof work === "function" ? work() : work);
  } catch (error) {
    return describe(error);
  }
  throw new Error("it succeeded");
};
const tools = { db, DatabaseError, failureOf, once, sleep, kept: {} };

export async function raw(req) {
  const { source, values } = JSON.parse(await req.text());
  return (0, eval)(source)(tools, ...values);
}

export const run = (req) => raw(req).then((value) => serialize({ value }), (error) => serialize({ error: describe(error) }));
`;

export const dbProbeHandlers = ["run", "raw"];

function bodyFor(action, values) {
  return JSON.stringify({ source: `(${action})`, values });
}

/** Resolves with what `action` returned. */
export async function inHandler(server, action, ...values) {
  const { status, bytes } = await server.request("/run", { method: "POST", body: bodyFor(action, values) });
  assert.equal(status, 200, server.transcript);
  const { value, error } = deserialize(bytes);
  if (error) throw new Error(`the handler threw ${error.shown}`);
  return value;
}

/** Resolves with the response that `action` leads to as a handler. */
export function asHandler(server, action, ...values) {
  return server.request("/raw", { method: "POST", body: bodyFor(action, values) });
}

/** The same, from a client that can go away. */
export async function beginHandler(server, action, ...values) {
  const body = bodyFor(action, values);
  const client = await RawClient.connect(server.port());
  return client.send(`POST /raw HTTP/1.1\r\nhost: localhost\r\ncontent-length: ${body.length}\r\n\r\n${body}`);
}

import assert from "node:assert/strict";
import { beforeEach, test } from "node:test";
import { findJson, parseJson } from "../../api/json.ts";
import { JsonRpcError, jsonRpc } from "../../api/json-rpc.ts";
import { logger } from "../../api/log.ts";
import { RequestError } from "../../api/request-error.ts";

let logged;
let noted;
let client;
logger.provide(() => ({ error: (_fields, message) => logged.push(message) }));
beforeEach(() => {
  [logged, noted, client] = [[], [], new AbortController()];
});

const throwing = (error) => () => Promise.reject(error);
const rpc = jsonRpc(
  {
    echo: (params) => params,
    note: (params) => void noted.push(params[0]),
    leave: () => client.abort(),
    name: (params) => findJson(params, "name", "string"),
    parse: () => parseJson("secret"),
    unsendable: () => () => {},
    refuse: throwing(new JsonRpcError(7, "No", { why: 1 })),
    badData: throwing(new JsonRpcError(7, "No", { toJSON: () => assert.fail("secret") })),
    crash: throwing(Object.assign(new Error("secret"), { code: 5 })),
    forbidden: throwing(new RequestError(403, "not yours")),
    busy: throwing(new RequestError(503, "secret")),
  },
  { maxBatch: 6 },
);

const post = (body, { method = "POST", type = "application/json" } = {}) =>
  rpc({ method, header: () => type, bytes: async () => Buffer.from(body), signal: client.signal });
const call = (method, id, params) => ({ jsonrpc: "2.0", method, id, params });
const ask = async (message) => JSON.parse((await post(JSON.stringify(message))).body);

test("a call is answered under its id, with 64-bit integers intact", async () => {
  const { status, body } = await post(
    '{"jsonrpc":"2.0","method":"echo","params":[-9223372036854775807],"id":9007199254740993}',
  );
  assert.deepEqual([status, body], [200, '{"jsonrpc":"2.0","result":[-9223372036854775807],"id":9007199254740993}']);
  for (const id of [0, "", null]) assert.deepEqual(await ask(call("echo", id)), { jsonrpc: "2.0", result: null, id });
});

test("notifications run and are never answered, even if they fail", async () => {
  const notifications = [call("note", undefined, [1]), call("crash"), call("unknown"), call("refuse")];
  for (const message of [...notifications, notifications]) {
    const { status, body } = await post(JSON.stringify(message));
    assert.deepEqual([status, body], [204, undefined]);
  }
  assert.deepEqual([noted, logged.length], [[1, 1], 2]);
});

test("what is not a call gets the specification's code", async () => {
  const parseError = { jsonrpc: "2.0", error: { code: -32700, message: "Parse error" }, id: null };
  assert.deepEqual(JSON.parse((await post("[{")).body), parseError);
  for (const [message, code, id] of [
    [[], -32600, null],
    [null, -32600, null],
    [call(1), -32600, null],
    [call("echo", {}), -32600, null],
    [call("echo", 1, "text"), -32600, 1],
    [call("echo", 1, null), -32600, 1],
    [{ ...call("echo", 1), jsonrpc: "1.0" }, -32600, 1],
    [call("constructor", 1), -32601, 1],
    [call("name", 1, { name: 1 }), -32602, 1],
    [call("name", 1), -32602, 1],
  ]) {
    const answer = await ask(message);
    assert.deepEqual([answer.error.code, answer.id], [code, id], JSON.stringify(message));
  }
  assert.deepEqual(logged, []);
});

test("errors that are meant for the caller reach it", async () => {
  const answers = await ask([call("refuse", 1), call("forbidden", 2), call("busy", 3), call("name", 4, {})]);
  assert.deepEqual(
    answers.map(({ error }) => error),
    [
      { code: 7, message: "No", data: { why: 1 } },
      { code: -32000, message: "not yours", data: { status: 403 } },
      { code: -32000, message: "Server error", data: { status: 503 } },
      { code: -32602, message: "Invalid params", data: 'the JSON value "name" is missing' },
    ],
  );
});

test("any other failure is logged, and the caller learns nothing of it", async () => {
  for (const method of ["crash", "parse", "unsendable", "badData"]) {
    const error = { code: -32603, message: "Internal error" };
    assert.deepEqual(await ask(call(method, 1)), { jsonrpc: "2.0", error, id: 1 });
    assert.deepEqual(logged.splice(0), [`JSON-RPC method ${method} failed`]);
  }
});

test("a batch runs in order, and one call's failure spares the others", async () => {
  const batch = [call("note", 1, ["a"]), 5, [], call("unsendable", 2), call("note", undefined, ["b"]), call("echo", 3)];
  const answers = (await ask(batch)).map(({ id, error }) => `${id} ${error?.code ?? "ok"}`);
  assert.deepEqual(answers, ["1 ok", "null -32600", "null -32600", "2 -32603", "3 ok"]);
  assert.deepEqual(noted, ["a", "b"]);
});

test("nothing runs of a batch that is too long, or after its client has left", async () => {
  const { error } = await ask(Array(7).fill(call("note", 1, [1])));
  assert.deepEqual(error, { code: -32600, message: "Invalid Request", data: "a batch may hold 6 calls" });
  await assert.rejects(ask([call("leave", 1), call("note", 2, [1])]), { name: "AbortError" });
  assert.deepEqual(noted, []);
});

test("only a POST of JSON is taken", async () => {
  assert.deepEqual((await post("", { method: "GET" })).headers, { allow: "POST" });
  await assert.rejects(post("{}", { type: "text/plain; application/json" }), { status: 415 });
  assert.equal((await post("{}", { type: "Application/JSON; charset=utf-8" })).status, 200);
});

test("a bad definition fails at once", () => {
  assert.throws(() => jsonRpc({ a: undefined }), /"a" is not a function/);
  assert.throws(() => jsonRpc({}, { maxBatch: Number.NaN }), /maxBatch/);
  assert.throws(() => new JsonRpcError("No"), /must be an integer/);
});

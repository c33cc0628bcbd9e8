import assert from "node:assert/strict";
import { hash } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { before, describe, test } from "node:test";
import { makeCertificate } from "../support/certificates.ts";
import { RawClient } from "../support/client.ts";
import { site, startServer, suiteScope } from "../support/server.ts";
import { until } from "../support/wait.ts";

const app = `
import { once } from "node:events";
import { on, reply, RequestError, websocket } from "redoubt";
const steps = [];
const note = (req, step) => void steps.push(\`\${req.header("x-name")} \${step}\`);
export const journal = () => steps;

export async function byToken(value, req) {
  note(req, "authentication");
  req.state.user = "ada";
  req.setHeader("x-checked", "yes");
  req.setCookie("seen", "1");
  if (value === "throw") throw new Error("the directory is down");
  if (value === "busy") throw new RequestError(503);
  if (value === "challenge") return reply(401, "who?", { "www-authenticate": "Bearer" });
  return { good: true, truthy: 1, text: "true", record: { password: "secret" } }[value];
}
export const bySignature = async (req, same) => req === same && req.header("x-sha256") === (await req.sha256());

export function onHeaders(req) {
  note(req, "on_headers");
  if (req.query === "throw") throw new Error("bad hook");
  return { refuse: false, answer: reply(418, "teapot") }[req.query];
}
export async function onFree(req) {
  note(req, "on_free");
  if (req.query === "bad-free") throw new Error("cannot free");
}
on("request", async (req) => (req.query === "closed" ? false : note(req, "request")));

export async function user(req) {
  note(req, "handler");
  if (req.query === "wait") {
    await once(req.signal, "abort");
    await new Promise((resolve) => setTimeout(resolve, 50));
    note(req, "returned");
  }
  return reply(200, req.state.user ?? (await req.text()), { "set-cookie": "own=1" });
}
export const socket = () => websocket({ message() {} });
export const mounted = (req, res) => req.pipe(res);
export const peer = (req) => ({ subject: req.clientCertificate?.subject, secure: req.secure });
export const mountedPeer = ({ socket }, res) => res.end(\`\${socket.authorized} \${socket.getPeerCertificate().subject?.CN}\`);
`;

const authentication = (name, type, validator, ...more) =>
  [
    `authentication ${name} {`,
    `authentication_type ${type}`,
    `authentication_validator ${validator}`,
    ...more,
    "}",
  ].join("\n");

describe("authentication and hooks", () => {
  const scope = suiteScope();
  let server;
  let client;
  const withToken = (token, path = "/header", name = "") =>
    server.request(path, { headers: { "x-token": token, "x-name": name } });
  const stepsOf = (name) =>
    until(async () => {
      const all = (await server.request("/journal")).json();
      const steps = all.filter((step) => step.startsWith(`${name} `)).map((step) => step.split(" ")[1]);
      return steps.includes("on_free") && steps.join(" ");
    }, "on_free");

  before(async () => {
    const upstream = createServer((req, res) => req.pipe(res)).listen(0, "127.0.0.1");
    await once(upstream, "listening");
    scope.after(() => upstream.close().closeAllConnections());
    const url = `http://127.0.0.1:${upstream.address().port}/`;
    const ca = await makeCertificate({ name: "Staff CA", ca: true });
    client = await makeCertificate({ name: "ada", issuer: ca });
    const peers = "route / {\n handler peer\n }\n mount /mounted/ mountedPeer";
    const global = `
      http_body_disk_offload 100000
      validator token function byToken
      validator signature function bySignature
      validator digits regex ^[0-9]+$
      ${authentication("header", "header", "token", "authentication_value X-Token")}
      ${authentication("cookie", "cookie", "digits", "authentication_value id", "authentication_uri /sign-in?from=ü")}
      ${authentication("signed", "request", "signature")}
      server secure {\n bind 127.0.0.1 0\n }
      domain staff.test {\n attach secure\n client_verify ca.pem\n ${peers}\n }
      domain open.test {\n attach secure\n ${peers}\n }`;
    const hooks = "authenticate header\n on_headers onHeaders\n on_free onFree";
    const routes = `
      route /header {\n handler user\n ${hooks}\n }
      route /asset {\n handler asset_serve_a_txt\n ${hooks}\n }
      route /socket {\n handler socket\n authenticate header\n }
      route /cookie {\n handler user\n authenticate cookie\n }
      route /signed {\n handler user\n authenticate signed\n }
      filemap /files/ assets header
      mount /mount/ mounted header
      proxy /proxy/ ${url} header
      mount /signed-mount/ mounted signed
      proxy /signed-proxy/ ${url} signed`;
    const files = { "assets/a.txt": "a", "ca.pem": ca.cert };
    server = await startServer(scope, { app, files, config: site({ global, routes, handlers: ["journal"] }) });
  });

  test("a validator leaves state, headers and cookies for the handler's response", async () => {
    const { text, headers } = await withToken("good");
    assert.deepEqual([text, headers["x-checked"]], ["ada", "yes"]);
    assert.deepEqual(headers["set-cookie"], ["seen=1; Path=/; HttpOnly; Secure; SameSite=Lax", "own=1"]);
  });

  test("anything but true refuses, and is not shown to the client", async () => {
    for (const token of ["", "unknown", "truthy", "text", "record", "throw"]) {
      const { status, text } = await withToken(token);
      assert.deepEqual([status, text], [403, ""], token);
    }
    assert.equal((await server.request("/header")).status, 403);
    assert.match((await server.waitForLog(/^validator token failed: the directory is down/)).stack, /app\.ts/);
  });

  test("a validator can give a refusal of its own", async () => {
    const { status, headers, text } = await withToken("challenge");
    assert.deepEqual([status, headers["www-authenticate"], text], [401, "Bearer", "who?"]);
    assert.equal((await withToken("busy")).status, 503);
  });

  test("a cookie counts only under its exact name, and a refused client is redirected", async () => {
    const withCookie = (cookie) => server.request("/cookie", { headers: { cookie } });
    assert.equal((await withCookie("a=b; id=42")).status, 200);
    for (const cookie of ["id=x", "id2=42", "xid=42", "ID=42", "id=", "id=42%0A"]) {
      const { status, headers } = await withCookie(cookie);
      assert.deepEqual([status, headers.location], [302, "/sign-in?from=%C3%BC"], cookie);
    }
  });

  test("files, assets, mounts and proxies are guarded too, and carry the validator's headers", async () => {
    for (const path of ["/files/a.txt", "/asset", "/mount/", "/proxy/"]) {
      assert.equal((await withToken("bad", path)).status, 403, path);
      const { status, headers } = await withToken("good", path);
      assert.deepEqual([status, headers["x-checked"]], [200, "yes"], path);
    }
    assert.equal((await withToken("bad", "/files/absent")).status, 403);
  });

  test("a WebSocket's handshake carries the validator's cookie", async (t) => {
    const raw = await RawClient.connect(server.port());
    t.after(() => raw.socket.destroy());
    const upgrade = `connection: upgrade\r\nupgrade: websocket\r\nsec-websocket-version: 13\r\nsec-websocket-key: ${"A".repeat(22)}==`;
    raw.send(`GET /socket HTTP/1.1\r\nhost: a\r\nx-token: good\r\n${upgrade}\r\n\r\n`);
    await raw.waitFor(/\r\n\r\n/);
    assert.match(raw.received, /^HTTP\/1.1 101 .*set-cookie: seen=1;/s);
  });

  test("a validator may read the body, which still reaches a handler, a mount or an upstream", async () => {
    for (const body of ["small", "0123456789".repeat(50_000)]) {
      const headers = { "x-sha256": hash("sha256", body) };
      for (const path of ["/signed", "/signed-mount/", "/signed-proxy/"]) {
        assert.ok((await server.request(path, { method: "POST", headers, body })).text === body, path);
        assert.equal((await server.request(path, { method: "POST", headers, body: `${body}!` })).status, 403);
      }
    }
  });

  test("hooks run in order, and on_free runs once however the request ends", async () => {
    const cases = [
      ["good", "/header", 200, "on_headers authentication request handler on_free"],
      ["good", "/asset", 200, "on_headers authentication on_free"],
      ["bad", "/header", 403, "on_headers authentication on_free"],
      ["good", "/header?closed", 403, "on_headers authentication on_free"],
      ["good", "/header?refuse", 403, "on_headers on_free"],
      ["good", "/header?answer", 418, "on_headers on_free"],
      ["good", "/header?throw", 500, "on_headers on_free"],
      ["good", "/asset?bad-free", 200, "on_headers authentication on_free"],
    ];
    for (const [index, [token, path, status, steps]] of cases.entries()) {
      assert.equal((await withToken(token, path, `case${index}`)).status, status, path);
      assert.equal(await stepsOf(`case${index}`), steps, path);
    }
    await server.waitForLog(/^on_headers onHeaders failed: bad hook/);
    await server.waitForLog(/^on_free onFree failed: cannot free/);
  });

  test("on_free waits for a handler whose client has gone", async () => {
    const raw = await RawClient.connect(server.port());
    raw.send("GET /header?wait HTTP/1.1\r\nhost: a\r\nx-token: good\r\nx-name: gone\r\n\r\n");
    await until(async () => (await server.request("/journal")).text.includes("gone handler"), "the handler");
    raw.socket.resetAndDestroy();
    assert.match(await stepsOf("gone"), /handler returned on_free$/);
  });

  test("handlers and mounts see the client's certificate only in the domain that verified it", async () => {
    const ask = (path, host, servername) => {
      const options = { server: "secure", headers: { host }, servername, cert: client.cert, key: client.key };
      return server.request(path, options);
    };
    assert.deepEqual((await ask("/", "staff.test", "staff.test")).json(), { subject: "CN=ada", secure: true });
    assert.deepEqual((await ask("/", "open.test", "")).json(), { secure: true });
    assert.equal((await ask("/mounted/", "staff.test", "staff.test")).text, "true ada");
    assert.equal((await ask("/mounted/", "open.test", "")).text, "false undefined");
  });
});

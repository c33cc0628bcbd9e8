// What real CAs do beyond RFC 8555, played by the mock.
import assert from "node:assert/strict";
import { rmSync } from "node:fs";
import { before, describe, test } from "node:test";
import { acmeSite, servedChain, startAcmeServer, whenFailed, whenServing } from "../support/acme.ts";
import { makeCertificate } from "../support/certificates.ts";
import { MockCa, problem } from "../support/mock-ca.ts";
import { suiteScope } from "../support/server.ts";
import { until } from "../support/wait.ts";

const VALIDATOR = { ALPNProtocols: ["acme-tls/1"] };
const A_DAY = { "retry-after": "86400" };
const REFUSED = problem(400, "connection", "port 443 refused the connection").body;

/** Keeps the authorization pending once its challenge has been posted, for as long as `state` returns its fields. */
function pending(state, headers) {
  return ({ step, order }) => {
    if (step === "challenge") order.posts = (order.posts ?? 0) + 1;
    const fields = step === "authorization" && order.posts && state(order);
    if (!fields) return undefined;
    const challenge = { type: "tls-alpn-01", url: order.challenge, token: order.token, ...fields };
    return { headers, body: { status: "pending", challenges: [challenge] } };
  };
}

describe("a CA that is slow to decide", () => {
  const scope = suiteScope();
  const validated = new Set();
  let ca;
  let server;

  before(async () => {
    ca = await MockCa.start(scope);
    const retrying = { status: "processing", error: REFUSED };
    const isLate = ({ step, order }) => step === "order" && order.csr && ca.seen("order", order.name).length < 4;
    ca.intercept = {
      "day.test": pending(({ name }) => !validated.has(name) && { status: "processing" }, A_DAY),
      "retrying.test": pending(({ name }) => !validated.has(name) && retrying),
      "hidden.test": pending(() => ({ status: "pending", error: REFUSED })),
      "second.test": pending(({ posts }) => posts < 2 && { status: "pending", error: REFUSED }),
      "issuing.test": (request) =>
        isLate(request) ? { headers: A_DAY, body: { ...request.order.body, status: "processing" } } : undefined,
      "outage.test": ({ step, order }) =>
        step === "authorization" && order.body.status === "ready" ? problem(503, "serverInternal") : undefined,
    };
    server = await startAcmeServer(scope, ca, Object.keys(ca.intercept), { lines: { "day.test": "metrics /metrics" } });
  });

  test("a pending challenge with a Retry-After of a day keeps its proof, and is polled", async () => {
    await until(() => ca.seen("authorization", "day.test").length > 3, "more polls");
    await servedChain(server, "day.test", VALIDATOR);
    validated.add("day.test");
    await whenServing(server, "day.test");
    await assert.rejects(servedChain(server, "day.test", VALIDATOR), /unrecognized name/);
  });

  test("a domain with no certificate has an expiry of 0 in the metrics", async () => {
    const { text } = await server.request("/metrics", { servername: "day.test", headers: { host: "day.test" } });
    assert.match(text, /^redoubt_certificate_expiry_timestamp_seconds{domain="hidden.test"} 0$/m);
    assert.match(text, /^redoubt_certificate_expiry_timestamp_seconds{domain="day.test"} [1-9]\d{9}$/m);
  });

  test("an order that is being issued with a Retry-After of a day is polled", () =>
    whenServing(server, "issuing.test"));

  test("the proof outlasts an attempt whose order can be resumed", async () => {
    await whenFailed(server, "outage.test");
    await servedChain(server, "outage.test", VALIDATOR);
  });

  test("an error that the CA retries after is logged at once, and once", async () => {
    await server.waitForLog(/^the CA has not validated retrying.test yet: .*port 443 refused.*check that port 443/);
    await until(() => ca.seen("authorization", "retrying.test").length > 3, "more polls");
    validated.add("retrying.test");
    await whenServing(server, "retrying.test");
    assert.equal(server.logs.filter(({ msg }) => msg.includes("not validated retrying.test")).length, 1);
    assert.equal(ca.seen("challenge", "retrying.test").length, 1);
  });

  test("a challenge that stays pending with an error is posted again, and then fails with that error", async () => {
    await whenServing(server, "second.test");
    assert.match(await whenFailed(server, "hidden.test"), /port 443 refused the connection \(connection\); check/);
    assert.equal(ca.seen("challenge", "hidden.test").length, 3);
    await assert.rejects(servedChain(server, "hidden.test", VALIDATOR), /unrecognized name/);
  });
});

test("a CA that wants the external account on a look-up, and its secret for one registration", async (t) => {
  const ca = await MockCa.start(t);
  ca.interceptAccounts = ({ step, payload }) => {
    if (!payload.externalAccountBinding?.signature) return problem(400, "externalAccountRequired");
    return step === "new-account" && ca.accounts.size > 0 ? problem(403, "unauthorized", "used") : undefined;
  };
  const global = "acme_external_account id eab.txt";
  const first = await startAcmeServer(t, ca, ["a.test"], { global, files: { "eab.txt": "c2VjcmV0" } });
  await whenServing(first, "a.test");
  await first.stop();
  const second = await startAcmeServer(t, ca, ["b.test"], { global, directory: first.directory });
  await whenServing(second, "b.test");
  assert.equal(ca.seen("new-account").length, 1);

  second.write({ "redoubt.conf": acmeSite(ca, ["c.test"]) });
  await second.reload();
  assert.match(await whenFailed(second, "c.test"), /externalAccountRequired\); add acme_external_account/);
});

test("a CA that answers the look-up of an unknown account with 404 gets a registration", async (t) => {
  const ca = await MockCa.start(t);
  ca.interceptAccounts = ({ step }) => (step === "find-account" ? problem(404, "malformed") : undefined);
  await whenServing(await startAcmeServer(t, ca, ["a.test"]), "a.test");
});

test("after leaving a staging CA, removing renewal.json does not keep its certificate", async (t) => {
  const [staging, production] = [await MockCa.start(t), await MockCa.start(t)];
  const server = await startAcmeServer(t, staging, ["a.test"]);
  await server.waitForLog(/^got a certificate for a.test/);
  production.intercept["a.test"] = () => problem(403, "rejectedIdentifier");
  server.write({ "redoubt.conf": acmeSite(production, ["a.test"]), "ca.pem": production.ca });
  await server.reload();
  await whenFailed(server, "a.test");

  const since = server.logs.length;
  delete production.intercept["a.test"];
  rmSync(server.path(".keymgr/certificates/a.test/renewal.json"));
  await server.reloadCertificates();
  await whenServing(server, "a.test", since);
  await servedChain(server, "a.test", { ca: production.root.cert });
});

test("a certificate of unknown origin is replaced if its issuer's name says staging", async (t) => {
  const ca = await MockCa.start(t);
  const { issuer } = ca;
  ca.issuer = await makeCertificate({ name: "(STAGING) Some Intermediate", ca: true });
  const files = await ca.stored("a.test");
  ca.issuer = issuer;
  const server = await startAcmeServer(t, ca, ["a.test"], { files });
  await whenServing(server, "a.test");
  await servedChain(server, "a.test", { ca: ca.root.cert });
});

test("many domains fetch the directory once", async (t) => {
  const ca = await MockCa.start(t, { ari: true });
  const names = Array.from({ length: 30 }, (_, index) => `d${index}.test`);
  const files = {};
  for (const name of names.slice(10)) Object.assign(files, await ca.stored(name));
  const server = await startAcmeServer(t, ca, names, { files });
  for (const name of names) await server.waitForLog(new RegExp(`^the certificate of ${name} expires`));
  assert.equal(ca.seen("directory").length, 1);
});

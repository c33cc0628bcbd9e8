// Several servers for one name, with nothing in common but keymgr's store.
import assert from "node:assert/strict";
import { hash } from "node:crypto";
import { readdirSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { before, describe, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { acmeSite, giveTo, servedChain, startAcmeServer, whenFailed, whenServing } from "../support/acme.ts";
import { applyLoad, request } from "../support/client.ts";
import { startHaproxy } from "../support/haproxy.ts";
import { MockCa, problem } from "../support/mock-ca.ts";
import { needsPebble, startPebble, startRelay } from "../support/pebble.ts";
import { needs } from "../support/prerequisites.ts";
import { makeDirectory, startServer, suiteScope } from "../support/server.ts";
import { until } from "../support/wait.ts";

function makeStore() {
  const store = makeDirectory();
  giveTo(65002, store);
  return { store, global: `privsep keymgr {\n root ${store}\n }` };
}

const serialOf = async (server, name) => (await servedChain(server, name))[0].serialNumber;
const logged = (server, text) => server.logs.filter(({ msg }) => msg.startsWith(text));
const hasOrdered = (name) => (server) => logged(server, `ordering a certificate for ${name}`).length > 0;

/** Resolves with the one that orders the name, and then the other. */
async function byRole(servers, name) {
  const holder = await until(() => servers.find(hasOrdered(name)), `an order for ${name}`);
  return [holder, servers.find((server) => server !== holder)];
}

function reconfigure(servers, config) {
  for (const server of servers) server.write({ "redoubt.conf": config });
  return Promise.all(servers.map((server) => server.reload()));
}

describe("two replicas behind haproxy", { ...needsPebble, ...needs("haproxy") }, () => {
  const scope = suiteScope();
  const { store, global } = makeStore();
  const names = Array.from({ length: 8 }, (_, index) => `site${index}.test`);
  /** Resolves with the port that Pebble's validation reaches. */
  let route = Promise.withResolvers();
  let isValidating;
  let pebble;
  let servers;
  let balancer;

  const visit = (host) =>
    request(`https://127.0.0.1:${balancer}`, { path: "/who", ca: pebble.root, headers: { host } });
  const add = (name, to = servers) => {
    names.push(name);
    return reconfigure(to, acmeSite(pebble, names, { global }));
  };

  before(async () => {
    const validationPort = await startRelay(scope, () => {
      isValidating = true;
      return route.promise;
    });
    pebble = await startPebble(scope, { validationPort });
    servers = await Promise.all([1, 2].map(() => startAcmeServer(scope, pebble, names, { global })));
    balancer = await startHaproxy(
      scope,
      servers.map((server) => server.port()),
    );
    route.resolve(balancer);
  });

  test("that start together on an empty store make one account, order each name once, and both serve it", async () => {
    for (const name of names) {
      for (const server of servers) await whenServing(server, name);
      assert.equal(await serialOf(servers[0], name), await serialOf(servers[1], name));
    }
    assert.equal(pebble.count(/Added order/), names.length);
    const accounts = servers.flatMap((server) =>
      server.logs.flatMap(({ msg }) => /the account (.*)/.exec(msg)?.[1] ?? []),
    );
    assert.equal(new Set(accounts).size, 1);
    for (const server of servers)
      assert.deepEqual(
        server.logs.filter(({ level }) => level >= 50),
        [],
      );
  });

  test("one answers the other's challenge, even before it has the name itself", async () => {
    route = { promise: servers[1].port() };
    await add("early.test", [servers[0]]);
    await whenServing(servers[0], "early.test");
    await reconfigure([servers[1]], acmeSite(pebble, names, { global }));
    assert.equal(await serialOf(servers[1], "early.test"), await serialOf(servers[0], "early.test"));
  });

  test("each picks up the other's renewal, with no signal", async () => {
    route = { promise: balancer };
    const [old, since] = [await serialOf(servers[1], "site0.test"), servers[1].logs.length];
    rmSync(join(store, "certificates/site0.test"), { recursive: true });
    await servers[0].reloadCertificates();
    await whenServing(servers[1], "site0.test", since);
    assert.notEqual(await serialOf(servers[1], "site0.test"), old);
    assert.equal(pebble.count(/Added order/), names.length + 1);
  });

  test("when one is killed during an order, the other finishes that order", async () => {
    [route, isValidating] = [Promise.withResolvers(), false];
    const orders = pebble.count(/Added order/);
    await add("killed.test");
    const [holder, survivor] = await byRole(servers, "killed.test");
    await until(() => isValidating, "the validation");
    const [port, children] = [holder.port(), holder.children()];
    for (const pid of [holder.pid, ...children]) process.kill(pid, "SIGKILL");
    await holder.exited();
    route.resolve(balancer);
    await whenServing(survivor, "killed.test");
    await survivor.waitForLog(/^taking up the order of a certificate for killed.test/);
    assert.equal((await visit("killed.test")).status, 200);
    assert.equal(pebble.count(/Added order/), orders + 1);

    const config = acmeSite(pebble, names, { global }).replace("127.0.0.1 0", `127.0.0.1 ${port}`);
    servers = [survivor, await startServer(scope, { directory: holder.directory, config })];
    assert.equal(await serialOf(servers[1], "killed.test"), await serialOf(survivor, "killed.test"));
  });

  test("when one is killed under load, only requests that it had are lost", async () => {
    const CLIENTS = 4;
    let isDead = false;
    const late = [];
    const load = applyLoad(CLIENTS, async (count) => {
      await sleep(10);
      const isLate = isDead;
      const answering = visit(names[count % names.length]).then((response) => response.json().pid);
      if (isLate) late.push(answering);
      return answering;
    });
    await until(() => new Set(load.results).size === 2, "both replicas to answer");
    for (const pid of [servers[0].pid, ...servers[0].children()]) process.kill(pid, "SIGKILL");
    await servers[0].exited();
    isDead = true;
    await until(() => late.length >= 100, "more requests");
    const { failures } = await load();
    assert.deepEqual([...new Set(await Promise.all(late))], servers[1].children("worker"));
    assert.ok(failures.length <= CLIENTS, String(failures));
  });
});

describe("two servers and a CA that can be held up", () => {
  const scope = suiteScope();
  const shared = makeStore();
  const global = `${shared.global}\nacme_challenge http-01\nserver plain {\n bind 127.0.0.1 0\n tls no\n }`;
  const released = Promise.withResolvers();
  let ca;
  let servers;

  before(async () => {
    ca = await MockCa.start(scope);
    let count = 0;
    ca.intercept["stalled.test"] = ({ step }) => (step === "challenge" && count++ === 0 ? released.promise : undefined);
    ca.intercept["refused.test"] = ({ step }) =>
      step === "new-order" ? problem(400, "rejectedIdentifier") : undefined;
    const names = ["stalled.test", "refused.test"];
    servers = await Promise.all([1, 2].map(() => startAcmeServer(scope, ca, names, { global })));
  });

  test("share a back-off", async () => {
    const [first, second] = await Promise.all(servers.map((server) => whenFailed(server, "refused.test")));
    assert.equal(first, second);
    assert.equal(ca.seen("new-order", "refused.test").length, 1);
  });

  test("either answers http-01", async () => {
    const { order, jwk } = await until(() => ca.seen("challenge", "stalled.test")[0], "the challenge");
    const { crv, kty, x, y } = jwk;
    const thumbprint = hash("sha256", JSON.stringify({ crv, kty, x, y }), "base64url");
    for (const server of servers) {
      const { text } = await server.request(`/.well-known/acme-challenge/${order.token}`, { server: "plain" });
      assert.equal(text, `${order.token}.${thumbprint}`);
    }
  });

  test("a live holder keeps its lock, one that falls silent loses it, and it changes nothing once it wakes", async (t) => {
    const [holder, other] = await byRole(servers, "stalled.test");
    const directory = join(shared.store, "certificates/stalled.test");
    const beats = () => Number(readFileSync(join(directory, ".lock.1"), "utf8").split(" ").at(-1));
    await other.waitForLog(/^another server is ordering the certificate of stalled.test/);
    await until(() => beats() >= 7, "longer than a silent lock lasts");
    assert.deepEqual(logged(other, "taking up"), []);

    // As another host looks when it has died: its flock says nothing.
    const [keymgr] = holder.children("keymgr");
    process.kill(keymgr, "SIGSTOP");
    t.after(() => holder.exit || process.kill(keymgr, "SIGCONT"));
    await other.waitForLog(/^got a certificate for stalled.test/);
    const contents = () => readdirSync(directory).map((name) => [name, readFileSync(join(directory, name), "utf8")]);
    const stored = contents();

    process.kill(keymgr, "SIGCONT");
    released.resolve({ body: {} });
    await holder.waitForLog(/^another server has taken over the order for stalled.test/);
    await whenServing(holder, "stalled.test");
    assert.equal(await serialOf(holder, "stalled.test"), await serialOf(other, "stalled.test"));
    assert.deepEqual(contents(), stored);
    assert.deepEqual(
      ["new-order", "finalize"].map((step) => ca.seen(step, "stalled.test").length),
      [1, 1],
    );
  });

  test("with different providers do not replace each other's certificates without end", async (t) => {
    const next = await MockCa.start(t);
    // A certificate from the same second would have the same expiry, which is not logged twice.
    next.issuing["stalled.test"] = { until: 60 * 86_400_000 };
    const since = servers[1].logs.length;
    servers[0].write({ "ca.pem": next.ca });
    await reconfigure([servers[0]], acmeSite(next, ["stalled.test"], { global }));
    await servers[1].waitForLog(/^a server with other acme_ settings has ordered for stalled.test/, since);
    await servers[1].waitForLog(/^the certificate of stalled.test expires/, since);
    await whenServing(servers[1], "stalled.test", since);
    await servedChain(servers[1], "stalled.test", { ca: next.root.cert });
    assert.deepEqual(
      [ca, next].map((each) => each.seen("new-order", "stalled.test").length),
      [1, 1],
    );
  });
});

test("a reload that fails just after another server's renewal does not keep the old certificate serving", async (t) => {
  const ca = await MockCa.start(t);
  const server = await startAcmeServer(t, ca, ["a.test"], { files: await ca.stored("a.test") });
  await server.waitForLog(/^the certificate of a.test expires/);
  server.write({ ...(await ca.stored("a.test", { serial: "1234" })), "app.ts": `throw new Error("broken");` });
  await assert.rejects(server.reload(), /reload failed/);
  server.write({ ".keymgr/certificates/.changed": "by another server\n" });
  await whenServing(server, "a.test");
  assert.equal(await serialOf(server, "a.test"), "1234");
});

// Secrets through the real processes. The hosts have their real names, in a network from which nothing leads out, so that
// the stripe and openai packages run with their default settings.
import assert from "node:assert/strict";
import { chmodSync, globSync, readFileSync, rmSync } from "node:fs";
import https from "node:https";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { before, describe, test } from "node:test";
import { appBlock, inApp, obedientApp, siteWithApps } from "../support/apps.ts";
import { makeCertificate } from "../support/certificates.ts";
import { launchMinion, startFront, startMinion } from "../support/cluster.ts";
import { directoryWithPackages } from "../support/packages.ts";
import { listening } from "../support/peers.ts";
import { memoryHolds } from "../support/processes.ts";
import {
  launchServer,
  makeDirectory,
  repository,
  runCommand,
  site,
  startServer,
  suiteScope,
} from "../support/server.ts";
import { inTestNetwork, startTestNetwork } from "../support/test-network.ts";
import { until } from "../support/wait.ts";

const STRIPE = "sk_test_madeUp4eC39HqLyjW";
const OPENAI = "sk-made-up-Zt81LmQ0x";
const PLACEHOLDER = /^redoubt_secret_[\da-f]{36}$/;
/** All hosts but one share an address, as on a CDN. */
const SHARED = "203.0.113.10";
const ALONE = "203.0.113.11";
const NAMES = ["api.stripe.com", "api.openai.com", "private.test", "unlisted.test"];

const WORKER_APP = `import { fetch as ownFetch, taskModule } from "redoubt";
const key = process.env.KEY;
if (!key) throw new Error("KEY is not set");
export const call = async (req) => (await (req ? ownFetch : fetch)("https://api.stripe.com/echo", { headers: { authorization: key } })).text();
export const inTask = () => taskModule(import.meta.url).start("call").result;
export const variable = () => key;
export const file = async (req) => (await import("node:fs/promises")).readFile(await req.text(), "utf8").catch(({ code }) => code);`;
const workerSite = (global, routes) => site({ handlers: ["call", "inTask", "variable", "file"], global, routes });

inTestNetwork("secrets", ["curl"], () => {
  const scope = suiteScope();
  /** The requests that the hosts have had. */
  const seen = [];
  const streams = [];
  let ca, privateCa;

  async function answer(req, res) {
    const { url, headers } = req;
    const body = await text(req);
    seen.push({ ...headers, url, body });
    if (url === "/v1/chat/completions") {
      streams.push(res.writeHead(200, { "content-type": "text/event-stream" }));
      return res.flushHeaders();
    }
    res.setHeader("content-type", "application/json");
    if (url === "/v1/customers")
      return res.end(JSON.stringify({ id: "cus_1", email: new URLSearchParams(body).get("email") }));
    if (url === "/redirect") return res.writeHead(307, { location: "https://private.test/echo" }).end();
    if (url === "/echo") return res.end(`${headers.authorization}`);
    res.writeHead(401).end(JSON.stringify({ error: { message: `Invalid key: ${headers.authorization}` } }));
  }

  before(async () => {
    const records = [...NAMES.map((name) => `${name}. A ${SHARED}`), `alone.test. A ${ALONE}`].join("\n");
    await startTestNetwork(scope, { addresses: [SHARED, ALONE], records });
    ca = await makeCertificate({ name: "CA", ca: true });
    privateCa = await makeCertificate({ name: "private CA", ca: true });
    const { key, cert } = await makeCertificate({ names: [...NAMES, "alone.test", ALONE], issuer: ca });
    const own = await makeCertificate({ name: "private.test", issuer: privateCa });
    const shared = await listening(scope, https.createServer({ key, cert }, answer), 443, SHARED);
    shared.addContext("private.test", { key: own.key, cert: own.cert });
    await listening(scope, https.createServer({ key, cert }, answer), 8443, ALONE);
    await listening(scope, https.createServer({ key: own.key, cert: own.cert }, answer), 8443, SHARED);
  });

  /** Resolves with what the app gets back, and the credentials that the host got. */
  async function send(server, app, url, variable, header = "authorization") {
    seen.length = 0;
    const call = async (url, variable, header) =>
      (await fetch(url, { headers: { [header]: process.env[variable] } })).text();
    return { got: await inApp(server, app, call, url, variable, header), sent: seen.at(-1)?.[header] };
  }

  describe("in an app", () => {
    const own = suiteScope();
    let server, variables;
    const inShop = (...args) => inApp(server, "shop", ...args);
    before(async () => {
      const shop = `secret STRIPE_KEY stripe.txt api.stripe.com
        secret OPENAI_API_KEY ../keys/openai api.openai.com alone.test:8443 ${ALONE}:8443 private.test:8443
        secret_header X-Shop-Key
        outbound private.test 443
        env NODE_EXTRA_CA_CERTS private-ca.txt
        env OPENAI_API_KEY a-forgotten-copy
        unveil ${repository}/node_modules r
        pledge proc exec`;
      const other = "secret KEY ../keys/other api.stripe.com\nenv NODE_EXTRA_CA_CERTS ../keys/openai";
      server = await startServer(own, {
        directory: directoryWithPackages(),
        config: siteWithApps({ shop, other }, { global: "proxy_ca ca.pem" }),
        files: {
          "ca.pem": ca.cert,
          "shop/server.js": obedientApp(),
          "shop/stripe.txt": `\ufeff${STRIPE}\r\n`,
          "shop/stripe.txt.old": STRIPE,
          "shop/private-ca.txt": privateCa.cert + privateCa.key,
          "other/server.js": obedientApp(),
          "keys/openai": `${OPENAI}\n`,
          "keys/other": "the-other-value",
        },
      });
      variables = await inShop(() => process.env);
    });

    test("the variables hold placeholders, and a plain copy is reported", async () => {
      for (const name of ["STRIPE_KEY", "OPENAI_API_KEY"]) assert.match(variables[name], PLACEHOLDER);
      assert.notEqual(variables.STRIPE_KEY, variables.OPENAI_API_KEY);
      await server.waitForLog(/OPENAI_API_KEY is also set as a plain variable/);
    });

    test("stripe works, and its error shows the placeholder", async () => {
      const [customer, message] = await inShop(async () => {
        const stripe = require("stripe")(process.env.STRIPE_KEY);
        const customer = await stripe.customers.create({ email: "a@example.com" });
        return [customer, await stripe.balance.retrieve().catch((error) => error.message)];
      });
      assert.deepEqual(customer, { id: "cus_1", email: "a@example.com" });
      assert.equal(message, `Invalid key: Bearer ${variables.STRIPE_KEY}`);
      assert.equal(seen.at(-2).authorization, `Bearer ${STRIPE}`);
    });

    test("openai streams, and each event arrives before the next is sent", async () => {
      await inShop(async () => {
        const { chat } = new (require("openai").OpenAI)();
        globalThis.events = (await chat.completions.create({ model: "m", messages: [], stream: true }))[
          Symbol.asyncIterator
        ]();
      });
      assert.equal(seen.at(-1).authorization, `Bearer ${OPENAI}`);
      const next = () => inShop(async () => (await events.next()).value?.choices[0].delta.content ?? "done");
      for (const content of ["Hello", "sk-", `key ${OPENAI}`]) {
        streams[0].write(`data: ${JSON.stringify({ choices: [{ delta: { content } }] })}\n\n`);
        assert.equal(await next(), content.replace(OPENAI, variables.OPENAI_API_KEY));
      }
      streams[0].end("data: [DONE]\n\n");
      assert.equal(await next(), "done");
    });

    test("a host may have another port or be an address, and secret_header adds a header", async () => {
      for (const host of ["alone.test", ALONE]) {
        assert.equal(
          (await send(server, "shop", `https://${host}:8443/echo`, "OPENAI_API_KEY", "x-shop-key")).sent,
          OPENAI,
        );
      }
    });

    test("a thread and a child trust the CA too", async () => {
      const script = `fetch("https://api.stripe.com/echo", { headers: { authorization: process.env.STRIPE_KEY } })`;
      seen.length = 0;
      await inShop(async (script) => {
        const { execFileSync, execSync } = require("node:child_process");
        await require("node:events").once(new (require("node:worker_threads").Worker)(script, { eval: true }), "exit");
        execFileSync(process.execPath, ["-e", script]);
        execSync('curl -sS --cacert "$NODE_EXTRA_CA_CERTS" -u "$STRIPE_KEY:" https://api.stripe.com/echo');
      }, script);
      assert.deepEqual(
        seen.map(({ authorization }) => authorization),
        [STRIPE, STRIPE, `Basic ${btoa(`${STRIPE}:`)}`],
      );
    });

    test("at a shared address, each name gets only its own secret, and an unlisted one nothing", async () => {
      const sentTo = async (url) => (await send(server, "shop", url, "STRIPE_KEY")).sent;
      assert.equal(await sentTo("https://api.openai.com/echo"), variables.STRIPE_KEY);
      // This one has the private CA, which the app names itself.
      assert.equal(await sentTo("https://private.test/echo"), variables.STRIPE_KEY);
      assert.equal(await sentTo("https://api.stripe.com/echo"), STRIPE);
      assert.equal(
        (await send(server, "shop", "https://api.stripe.com/redirect", "STRIPE_KEY", "x-api-key")).sent,
        variables.STRIPE_KEY,
      );
      assert.equal(seen.at(-1).host, "private.test");

      await send(server, "other", "https://api.stripe.com/echo", "KEY");
      const fronted = (host) =>
        new Promise((resolve) => {
          const options = {
            host,
            servername: "unlisted.test",
            headers: { host: "unlisted.test" },
            rejectUnauthorized: false,
          };
          require("node:https").get(options, (res) => resolve(res.resume().statusCode));
        });
      assert.equal(await inApp(server, "other", fronted, SHARED), 421);
    });

    test("the app's own CAs do not vouch for a secret's host", async () => {
      const { got, sent } = await send(server, "shop", "https://private.test:8443/echo", "OPENAI_API_KEY");
      assert.match(got, /^redoubt: a request to private.test:8443 failed: unable to verify/);
      assert.equal(sent, undefined);
    });

    test("one app's placeholder and CA are nothing to another", async () => {
      const borrow = async (key) =>
        (await fetch("https://api.stripe.com/echo", { headers: { authorization: key } })).text();
      await inApp(server, "other", borrow, variables.STRIPE_KEY);
      assert.equal(seen.at(-1).authorization, variables.STRIPE_KEY);
      const trusted = () => require("node:fs").readFileSync(process.env.NODE_EXTRA_CA_CERTS, "utf8");
      const [shop, other] = [await inShop(trusted), await inApp(server, "other", trusted)];
      assert.ok(!shop.includes(other.trim()) && !shop.includes("PRIVATE KEY"));
      await server.waitForLog(/ignoring extra certificates: .* is a key or a secret/);
    });

    test("the file is hidden in the app's own directory, and only egress has the value in memory", async () => {
      const read = (path) => require("node:fs").readFileSync(path, "utf8");
      for (const path of ["stripe.txt", "stripe.txt.old"]) assert.equal(await inShop(read, path), "failed: EACCES");
      const holders = [server.pid, ...server.children()].filter((pid) =>
        memoryHolds(
          pid,
          [STRIPE, OPENAI].map((value) => Buffer.from(value)),
        ),
      );
      assert.deepEqual(holders, server.children("egress shop"));
      assert.ok(![STRIPE, OPENAI].some((value) => JSON.stringify(server.logs).includes(value)));
    });

    test("SIGUSR1 reads the file again, and a bad one leaves the last value", async () => {
      const apps = server.children("app");
      server.write({ "shop/stripe.txt": "sk_test_rotated\n" });
      await server.reloadCertificates();
      assert.equal((await send(server, "shop", "https://api.stripe.com/echo", "STRIPE_KEY")).sent, "sk_test_rotated");
      assert.equal(await inShop(() => require("node:fs").readFileSync("stripe.txt")), "failed: EACCES");

      server.write({ "shop/stripe.txt": "sk_test_two\nlines" });
      const { status, stderr } = await runCommand(["reload", "--certs", "--pid", `${server.pid}`]);
      assert.equal(status, 1);
      assert.match(stderr, /secret STRIPE_KEY: .*several lines/);
      assert.equal((await send(server, "shop", "https://api.stripe.com/echo", "STRIPE_KEY")).sent, "sk_test_rotated");
      assert.deepEqual(server.children("app"), apps);
    });

    test("the running app trusts a restarted egress, which goes on without a file that has gone", async () => {
      const apps = server.children("app");
      const since = server.logs.length;
      rmSync(server.path("shop/stripe.txt"));
      process.kill(server.children("egress shop")[0], "SIGKILL");
      await server.waitForLog(/^egress shop is serving again/, since);
      const call = (host, variable) => send(server, "shop", `https://${host}/echo`, variable);
      assert.deepEqual(await call("api.openai.com", "OPENAI_API_KEY"), { got: variables.OPENAI_API_KEY, sent: OPENAI });
      assert.match((await call("api.stripe.com", "STRIPE_KEY")).got, /STRIPE_KEY has no value/);
      server.write({ "shop/stripe.txt": STRIPE });
      await server.reloadCertificates();
      assert.equal((await call("api.stripe.com", "STRIPE_KEY")).sent, STRIPE);
      assert.deepEqual(server.children("app"), apps);
    });

    test("a reload with a bad file fails and leaves the app serving; with a good one it succeeds", async () => {
      server.write({ "shop/stripe.txt": "" });
      await assert.rejects(server.reload(), /secret STRIPE_KEY: .* it is empty/);
      assert.equal((await send(server, "shop", "https://api.stripe.com/echo", "STRIPE_KEY")).sent, STRIPE);
      server.write({ "shop/stripe.txt": "sk_test_reloaded" });
      await server.reload();
      assert.equal((await send(server, "shop", "https://api.stripe.com/echo", "STRIPE_KEY")).sent, "sk_test_reloaded");
      await until(() => server.children("egress").length === 2, "the old egress processes to end");
    });
  });

  async function assertWorkersUse(server, value) {
    const placeholder = (await server.request("/variable")).text;
    assert.match(placeholder, PLACEHOLDER);
    for (const path of ["/call", "/inTask"]) {
      seen.length = 0;
      assert.equal((await server.request(path)).text, placeholder, server.transcript);
      assert.equal(seen.at(-1).authorization, value);
    }
  }

  for (const [where, root] of Object.entries({ "": "", " in a chroot": "privsep worker {\n root jail\n}" })) {
    test(`workers${where} and their tasks use a secret, and cannot read it`, async (t) => {
      const server = await startServer(t, {
        app: WORKER_APP,
        config: workerSite(`${root}\nproxy_ca ca.pem\nsecret KEY jail/key.txt api.stripe.com`),
        files: { "ca.pem": ca.cert, "jail/key.txt": STRIPE },
      });
      await assertWorkersUse(server, STRIPE);
      const body = root ? "/key.txt" : server.path("jail/key.txt");
      assert.equal((await server.request("/file", { method: "POST", body })).text, "EACCES");
      server.write({ "jail/key.txt": OPENAI });
      await server.reloadCertificates();
      await assertWorkersUse(server, OPENAI);
    });
  }

  test("check reads the files as a start would, and neither shows a value", async (t) => {
    const check = async (lines, content = STRIPE) => {
      const cwd = makeDirectory({ "redoubt.conf": workerSite(lines), "app.ts": WORKER_APP, "key.txt": content });
      const { status, stdout, stderr } = await runCommand(["check", "-c", "redoubt.conf"], { cwd });
      assert.ok(!(stdout + stderr).includes(STRIPE), stderr);
      return `${status} ${stdout}${stderr}`;
    };
    const line = "secret KEY key.txt api.stripe.com";
    assert.match(await check(line), /^0 /);
    assert.match(await check(line, `${STRIPE}\u00e9`), /^1 .*redoubt.conf:\d+: secret KEY: .*printable ASCII/s);
    assert.match(await check(`secret KEY ${STRIPE} api.stripe.com`), /^1 .*name a file that holds the value/s);
    assert.match(await check(`${line}\npledge inet`), /^1 .*with pledge inet, connections pass egress by/s);

    const config = siteWithApps({ shop: line }, { routes: "filemap /files/ shop" });
    const server = launchServer(t, { config, files: { "shop/server.js": obedientApp() } });
    assert.equal((await server.exited()).status, 1);
    assert.match(server.transcript, /secret KEY: cannot open .*key.txt/);
  });

  test("a minion reads its own file, which no bundle holds, and says so if it cannot", async (t) => {
    const front = await startFront(t, {
      app: WORKER_APP,
      config: workerSite(
        `proxy_ca ca.pem\nsecret KEY key.txt api.stripe.com\n${appBlock("shop", "secret KEY key.txt api.stripe.com")}`,
        "proxy /shop/ app:shop/",
      ),
      files: { "ca.pem": ca.cert, "key.txt": STRIPE, "shop/server.js": obedientApp(), "shop/key.txt": `${STRIPE}-2` },
    });
    // The same path shows another file to this minion, as it would on another machine.
    const mounting = (file) => [
      "unshare",
      "--mount",
      "sh",
      "-c",
      `mount --bind ${file} ${front.path("key.txt")} && exec "$@"`,
      "sh",
    ];
    const directory = makeDirectory({ own: OPENAI });
    const minion = await startMinion(t, front, { wrapper: mounting(`${directory}/own`) });
    await assertWorkersUse(front, OPENAI);
    assert.equal((await send(front, "shop", "https://api.stripe.com/echo", "KEY")).sent, `${STRIPE}-2`);
    const bundled = globSync("**/*", { cwd: minion.path(".minion"), withFileTypes: true }).filter((entry) =>
      entry.isFile(),
    );
    const contents = bundled.map((entry) => readFileSync(join(entry.parentPath, entry.name), "latin1"));
    assert.ok(contents.includes(WORKER_APP) && !contents.some((content) => content.includes(STRIPE)));
    await minion.stop();

    chmodSync(front.path("key.txt"), 0o600);
    await launchMinion(t, front).waitForLog(/secret KEY: .*permission denied; each minion needs its own copy/);
    rmSync(front.path("key.txt"));
    await launchMinion(t, front).waitForLog(/secret KEY: .*no such file.*; each minion needs its own copy/);
  });
});

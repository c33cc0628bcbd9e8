// Apps and strict workers among test hosts, all of which answer. The hosts and the name server say what reached them.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { chmodSync, chownSync, copyFileSync, mkdirSync, rmSync, symlinkSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { before, describe, test } from "node:test";
import { inApp, obedientApp, siteWithApps } from "../support/apps.ts";
import { startFront, startMinion } from "../support/cluster.ts";
import { publicInstallation } from "../support/installation.ts";
import { invoke, outboundApp, outboundHandlers } from "../support/outbound-app.ts";
import { ftpServer, listening, smtpServer } from "../support/peers.ts";
import { PASSWORD, startPostgres } from "../support/postgres.ts";
import { statusOf, titleOf } from "../support/processes.ts";
import { makeDirectory, redoubt, repository, runCommand, site, startServer, suiteScope } from "../support/server.ts";
import { inTestNetwork, NAME_SERVER, startTestNetwork } from "../support/test-network.ts";
import { until } from "../support/wait.ts";

const Host = {
  api: "203.0.113.10",
  six: "2001:db8::10",
  wild: "203.0.113.20",
  viaResolve: "203.0.113.21",
  inRange: "198.51.100.7",
  pastRange: "198.51.100.8",
  unlisted: "203.0.113.66",
  private: "10.9.0.5",
  linkLocal: "169.254.7.7",
  uniqueLocal: "fd00::5",
};
const RECORDS = `
api.test. A ${Host.api}
api.test. TXT "one" "two"
api.test. MX 10 mail.api.test.
_db._tcp.api.test. SRV 1 2 80 a.wild.test.
six.test. AAAA ${Host.six}
db.search.test. A ${Host.private}
a.wild.test. A ${Host.wild}
deep.er.wild.test. CNAME a.wild.test.
resolved.wild.test. A ${Host.viaResolve}
wild.test. A ${Host.unlisted}
notwild.test. A ${Host.unlisted}
loopback.wild.test. A 127.0.0.9
zero.wild.test. A 0.0.0.0
private.wild.test. A 10.9.0.6
link.wild.test. A ${Host.linkLocal}
unique.wild.test. AAAA ${Host.uniqueLocal}
mapped.wild.test. AAAA ::ffff:127.0.0.9
unlisted.test. A ${Host.unlisted}
unlisted.test. TXT "secret"
*.unlisted.test. A ${Host.unlisted}`;

const PEERS = `
outbound api.test 80 82
outbound six.test 80
outbound db 80
outbound *.wild.test 80
outbound 198.51.100.0/29 80`;

/** Does for workers what `obedientApp` does. */
const obedientModule = `${outboundApp}
import { db, taskModule } from "redoubt";
const require = process.getBuiltinModule;
export async function obey(req) {
  const { code, args } = await req.json();
  try {
    return { value: await eval(code)(...args) };
  } catch (error) {
    return { value: "failed: " + (error.cause?.code ?? error.code ?? error.stack) };
  }
}
export const inTask = async (req) => [await taskModule(import.meta.resolve("./task.ts")).start("get", ...(await req.json())).result];
export const query = async (req) => (await db(...(await req.json())).query("select current_user as name")).rows;`;
const TASK = "export const get = (url) => fetch(url).then((response) => response.text(), ({ cause }) => cause.code);";

const workerSite = (global, routes = "") =>
  site({
    global: `outbound_strict yes\n${global}`,
    handlers: [...outboundHandlers, "inTask", "query"],
    routes: `route /shop/ {\n handler obey\n }\nmetrics /metrics\n${routes}`,
  });

const get = async (url) => (await globalThis.fetch(url, { headers: { connection: "close" } })).text();
const getByPath = (socketPath) =>
  new Promise((resolve, reject) => {
    const read = (response) => resolve(require("node:stream/consumers").text(response));
    require("node:http").get({ socketPath, agent: false }, read).on("error", reject);
  });
const resolve = (method, ...args) => require("node:dns").promises[method](...args);

inTestNetwork("apps and strict workers reach their peers and nothing else", ["cc", "curl"], () => {
  const scope = suiteScope();
  const tools = makeDirectory();
  const probe = join(tools, "network-probe");
  /** The addresses and paths at which a connection has arrived. */
  const reached = new Set();
  let network;

  async function answerAt(t, ...address) {
    const server = createServer((req, res) => res.end(nameOf(req.socket)));
    const nameOf = (socket) => socket.localAddress?.replace("::ffff:", "") ?? address[0];
    await listening(
      t,
      server.on("connection", (socket) => reached.add(nameOf(socket))),
      ...address,
    );
    if (typeof address[0] === "string") chmodSync(address[0], 0o777);
  }

  before(async () => {
    network = await startTestNetwork(scope, { addresses: [...Object.values(Host), "10.9.0.6"], records: RECORDS });
    for (const port of [80, 81]) await answerAt(scope, port, "::");
    for (const name of ["listed.sock", "other.sock"]) await answerAt(scope, join(tools, name));
    execFileSync("cc", ["-Wall", "-Werror", "-o", probe, join(repository, "test/support/network-probe.c")]);
  });

  const probeArguments = ["api.test", Host.unlisted, join(tools, "datagrams.sock")];
  const outcomesOf = (printed) => Object.fromEntries(printed.match(/.+/g).map((line) => line.split("=")));
  const ORDINARY_STEPS = { "blocking connect": "ok", "closed port": "ECONNREFUSED", "traffic class": "ok" };

  test("outside a sandbox, every step of the probe gets through", async () => {
    const outcomes = outcomesOf((await runCommand(probeArguments, { program: probe, uid: 54_321 })).stdout);
    // Some kernels keep these from every ordinary user.
    const isUpToKernel = (step, outcome) => step === "io_uring" || (step === "routing header" && outcome === "EPERM");
    const failed = Object.entries(outcomes).filter(
      ([step, outcome]) => outcome !== "ok" && !isUpToKernel(step, outcome),
    );
    // These two got as far as looking for the socket.
    assert.deepEqual(Object.fromEntries(failed), {
      "closed port": "ECONNREFUSED",
      "datagram pair": "ENOENT",
      "raw pair": "ENOENT",
    });
    assert.ok(reached.has(Host.unlisted));
  });

  const programs = `pledge proc exec\nunveil ${tools} r\noutbound unix:${tools}/listed.sock`;
  const appOptions = {
    config: siteWithApps({ shop: `${PEERS}\n${programs}`, alone: "" }, { routes: "metrics /metrics" }),
    files: { "shop/server.js": obedientApp(), "alone/server.js": obedientApp() },
  };
  const workerFiles = { "app.ts": obedientModule, "task.ts": TASK };
  const subjects = {
    "an app": (t) => startServer(t, appOptions),
    "an app of an ordinary user"(t) {
      const directory = makeDirectory();
      chownSync(directory, 54_321, 54_321);
      return startServer(t, { ...appOptions, directory, command: publicInstallation(), uid: 54_321, gid: 54_321 });
    },
    "strict workers": (t) => startServer(t, { config: workerSite(`${PEERS}\n${programs}`), files: workerFiles }),
    "strict workers in a chroot": (t) =>
      startServer(t, {
        config: workerSite(`${PEERS}\nprivsep worker {\n root jail\n}`),
        files: { ...workerFiles, "jail/empty": "" },
      }),
    async "strict workers on a minion"(t) {
      const front = await startFront(t, { config: workerSite(PEERS), files: workerFiles });
      return Object.assign(await startMinion(t, front), { request: front.request.bind(front) });
    },
  };

  for (const [subject, start] of Object.entries(subjects)) {
    describe(subject, () => {
      const own = suiteScope();
      const isApp = subject.startsWith("an app");
      const hasPrograms = !/chroot|minion/.test(subject);
      let server;
      const run = (action, ...args) => inApp(server, "shop", action, ...args);
      const advice = (line) => server.waitForLog(new RegExp(`to allow it, add: ${RegExp.escape(line)}$`));
      before(async () => {
        server = await start(own);
      });

      test("reaches listed names, addresses and ranges, with no denial", async () => {
        for (const [host, address] of [
          ["api.test", Host.api],
          ["API.test.", Host.api],
          [Host.api, Host.api],
          [`[::ffff:${Host.api}]`, Host.api],
          ["six.test", Host.six],
          ["db", Host.private],
          ["a.wild.test", Host.wild],
          ["deep.er.wild.test", Host.wild],
          [Host.inRange, Host.inRange],
        ]) {
          assert.equal(await run(get, `http://${host}/`), address, host);
        }
        assert.equal(await run(get, "http://api.test:82/"), "failed: ECONNREFUSED");
        assert.equal(await run(get, "http://missing.wild.test/"), "failed: ENOTFOUND");
        assert.deepEqual(await run(resolve, "lookup", "localhost"), { address: "127.0.0.1", family: 4 });
        assert.doesNotMatch(server.transcript, /denied/);
      });

      test("gets the records of listed names, and can connect to an address among them", async () => {
        assert.deepEqual(await run(resolve, "resolveTxt", "api.test"), [["one", "two"]]);
        const [srv] = await run(resolve, "resolveSrv", "_db._tcp.api.test");
        assert.deepEqual([srv.name, srv.priority, srv.weight, srv.port], ["a.wild.test", 1, 2, 80]);
        const [mx] = await run(resolve, "resolveMx", "api.test");
        assert.deepEqual([mx.exchange, mx.priority], ["mail.api.test", 10]);
        assert.deepEqual(await run(resolve, "resolve6", "six.test"), [Host.six]);
        assert.deepEqual(await run(resolve, "resolveCname", "deep.er.wild.test"), ["a.wild.test"]);
        assert.equal(await run(resolve, "resolveTxt", "six.test"), "failed: ENODATA");
        assert.equal(await run(resolve, "resolveSoa", "api.test"), "failed: ENOTIMP");

        assert.equal(await run(get, `http://${Host.viaResolve}/`), "failed: EACCES");
        assert.deepEqual(await run(resolve, "resolve4", "resolved.wild.test"), [Host.viaResolve]);
        assert.equal(await run(get, `http://${Host.viaResolve}/`), Host.viaResolve);
      });

      test("reaches no other host or port, and is told the line for each", async () => {
        reached.clear();
        for (const [target, code, line] of [
          ["unlisted.test", "ENOTFOUND", "unlisted.test 80"],
          ["wild.test", "ENOTFOUND", "wild.test 80"],
          ["notwild.test:81", "ENOTFOUND", "notwild.test 81"],
          ["api.test:81", "EACCES", "api.test 81"],
          [Host.unlisted, "EACCES", `${Host.unlisted} 80`],
          [`[::ffff:${Host.pastRange}]`, "EACCES", `${Host.pastRange} 80`],
          ["localhost", "EACCES", "localhost 80"],
        ]) {
          assert.equal(await run(get, `http://${target}/`), `failed: ${code}`, target);
          await advice(`outbound ${line}`);
        }
        assert.deepEqual([...reached], []);
        if (subject.includes("minion")) return;
        const [, count] = /denied_peers_total (\d+)/.exec((await server.request("/metrics")).text);
        assert.equal(Number(count), 8, "with the one before");
      });

      test("is not led by a wildcard to a loopback, private or link-local address", async () => {
        reached.clear();
        for (const label of ["loopback", "zero", "private", "link", "unique", "mapped"]) {
          assert.equal(await run(get, `http://${label}.wild.test/`), "failed: EACCES", label);
        }
        assert.deepEqual([...reached], []);
        await advice("outbound private.wild.test 80");
      });

      test("gets no query for an unlisted name to the name server", async () => {
        await network.takeQueries();
        const viaOwnResolver = (address) => {
          const resolver = new (require("node:dns").promises.Resolver)();
          resolver.setServers([address]);
          return resolver.resolve4("own.unlisted.test");
        };
        for (const [action, ...args] of [
          [resolve, "lookup", "data.unlisted.test"],
          [resolve, "lookup", "data.localhost.unlisted.test"],
          [resolve, "lookup", "unlisted.test\\.wild.test"],
          [resolve, "lookup", "missing.wild.test"],
          [resolve, "resolve4", "data.unlisted.test"],
          [resolve, "resolveTxt", "unlisted.test"],
          [resolve, "resolveTxt", "_data._tcp.api.test"],
          [resolve, "resolveSrv", "_db._tcp.unlisted.test"],
          [resolve, "resolveAny", "unlisted.test"],
          [resolve, "reverse", Host.unlisted],
          [resolve, "lookupService", Host.unlisted, 80],
          [viaOwnResolver, NAME_SERVER],
        ]) {
          assert.match(String(await run(action, ...args)), /^failed: E[A-Z_]+$/, String(args));
        }
        await run(resolve, "lookup", "data.localhost");
        assert.deepEqual(await network.takeQueries(), ["missing.wild.test"]);
      });

      test("is held in a thread too", async () => {
        const inThread = (url) => {
          const source = `fetch(${JSON.stringify(url)}).then((response) => response.text(), ({ cause }) => cause.code)
            .then((text) => require("node:worker_threads").parentPort.postMessage(text))`;
          const thread = new (require("node:worker_threads").Worker)(source, { eval: true });
          return new Promise((done, fail) => thread.on("message", done).on("error", fail));
        };
        const ask = async (url) => (isApp ? run(inThread, url) : (await invoke(server, "inTask", url))[0]);
        assert.deepEqual([await ask("http://api.test/"), await ask(`http://${Host.unlisted}/`)], [Host.api, "EACCES"]);
      });

      if (hasPrograms) {
        test("reaches its Unix socket and no other", async () => {
          reached.clear();
          const [listed, other] = [join(tools, "listed.sock"), join(tools, "other.sock")];
          assert.equal(await run(getByPath, other), "failed: EACCES");
          assert.equal(await run(getByPath, `${listed}/../other.sock`), "failed: EACCES");
          assert.equal(await run(getByPath, listed), listed);
          assert.equal(await run(getByPath, `../../../../../..${listed}`), listed);
          assert.deepEqual([...reached], [listed]);
        });

        test("has a native child that connects as it does, and finds no way round the library", async () => {
          reached.clear();
          const execute = (...args) => String(require("node:child_process").execFileSync(...args));
          const outcomes = outcomesOf(await run(execute, probe, probeArguments));
          const expected = Object.keys(outcomes).map((step) => [step, "EPERM"]);
          assert.equal(expected.length, 20);
          assert.deepEqual(outcomes, {
            ...Object.fromEntries(expected),
            ...ORDINARY_STEPS,
            "library connect": "EACCES",
            io_uring: "ENOSYS",
          });
          assert.deepEqual([...reached], [Host.api]);
          assert.equal(await run(execute, "curl", ["--silent", "--noproxy", "*", "http://a.wild.test/"]), Host.wild);
        });
      }

      test("has one egress process, of its own user, whose death fails connections only until it is back", async () => {
        const [pid, ...others] = server.children("egress");
        assert.deepEqual([titleOf(pid), others], [isApp ? "redoubt: egress shop" : "redoubt: egress", []]);
        const { Uid, Seccomp, CapEff } = statusOf(pid);
        const client = statusOf(server.children(isApp ? "app shop" : "worker")[0]);
        assert.deepEqual([Uid, Seccomp, Number(CapEff)], [client.Uid, "2", 0]);
        const since = server.logs.length;
        process.kill(pid, "SIGKILL");
        await server.waitForLog(/^egress.* was killed by SIGKILL; restarting it/, since);
        await server.waitForLog(/^egress.* is serving again/, since);
        // It looks its names up again, for clients that have kept an address.
        await until(async () => (await run(get, `http://${Host.api}/`)) === Host.api, "the address to be known again");
        assert.equal(await run(get, "http://api.test/"), Host.api);
        assert.equal(await run(get, `http://${Host.unlisted}/`), "failed: EACCES");
      });

      if (subject !== "an app") return;

      test("an app without peers reaches itself, and is refused the rest by the parent", async () => {
        await network.takeQueries();
        assert.match(await inApp(server, "alone", get, "http://localhost:3000/"), /^ \d+$/);
        assert.equal(await inApp(server, "alone", get, "http://api.test:8080/"), "failed: ENOTFOUND");
        assert.equal(await inApp(server, "alone", get, `http://${Host.api}/`), "failed: EACCES");
        assert.equal(await inApp(server, "alone", resolve, "resolve4", "api.test"), "failed: ECONNREFUSED");
        assert.equal((await advice("outbound api.test 8080")).process, "app alone");
        assert.deepEqual(await network.takeQueries(), []);
      });

      test("a child that is given no variables still connects", async () => {
        const inChild = (url) => {
          const source = `fetch("${url}").then((response) => response.text()).then(console.log)`;
          return String(require("node:child_process").execFileSync(process.execPath, ["-e", source], { env: {} }));
        };
        assert.equal(await run(inChild, "http://api.test/"), `${Host.api}\n`);
      });

      test("a reload takes a peer away, and leaves one egress process", async () => {
        server.write({ "redoubt.conf": appOptions.config.replace("api.test 80 82", "unlisted.test 81") });
        await server.reload();
        assert.equal(await run(get, `http://${Host.api}/`), "failed: EACCES");
        assert.equal(await run(get, "http://unlisted.test:81/"), Host.unlisted);
        await until(() => server.children("egress").length === 1, "the old egress process to end");
      });
    });
  }

  test("while egress cannot start, connections fail at once, and localhost still resolves", async (t) => {
    const command = publicInstallation();
    const server = await startServer(t, { ...appOptions, command });
    const entry = join(command, "../../dist/processes/egress/main.js");
    rmSync(entry);
    process.kill(server.children("egress")[0], "SIGKILL");
    await server.waitForLog(/^egress shop did not start/);
    assert.equal(await inApp(server, "shop", get, "http://api.test/"), "failed: EAI_AGAIN");
    assert.equal(await inApp(server, "shop", get, `http://${Host.inRange}/`), "failed: ECONNREFUSED");
    assert.match(await inApp(server, "shop", get, "http://localhost:3000/"), /^ \d+$/);
    assert.doesNotMatch(server.transcript, /denied/);
    copyFileSync(join(repository, "dist/processes/egress/main.js"), entry);
    await server.waitForLog(/^egress shop is serving again/);
    assert.equal(await inApp(server, "shop", get, "http://api.test/"), Host.api);
  });

  test("* leads to every public address and no other; a link that the app can replace leads nowhere", async (t) => {
    const directory = makeDirectory({ "shop/server.js": obedientApp() });
    const [inData, operators] = [join(directory, "shop/run/peer.sock"), join(directory, "link.sock")];
    symlinkSync(join(tools, "listed.sock"), operators);
    const lines = `outbound * 80\ndata run\noutbound unix:${inData}\noutbound unix:${operators}`;
    const server = await startServer(t, { directory, config: siteWithApps({ shop: lines }) });
    const run = (action, ...args) => inApp(server, "shop", action, ...args);
    assert.equal(await run(get, "http://unlisted.test/"), Host.unlisted);
    assert.equal(await run(get, `http://${Host.pastRange}/`), Host.pastRange);
    for (const host of [Host.private, Host.linkLocal, "localhost", "0.0.0.0", "[::1]", "private.wild.test"]) {
      assert.equal(await run(get, `http://${host}/`), "failed: EACCES", host);
    }

    await answerAt(t, inData);
    assert.equal(await run(getByPath, inData), inData);
    assert.equal(await run(getByPath, operators), join(tools, "listed.sock"));
    const replace = (target, path) => {
      require("node:fs").rmSync(path);
      require("node:fs").symlinkSync(target, path);
    };
    assert.equal(await run(replace, join(tools, "other.sock"), inData), undefined);
    assert.equal(await run(getByPath, inData), "failed: ELOOP");
  });

  test("pledge unix opens Unix sockets, and leaves hosts as they were", async (t) => {
    const config = siteWithApps({ shop: "pledge unix\noutbound api.test 80" });
    const server = await startServer(t, { config, files: appOptions.files });
    assert.equal(await inApp(server, "shop", getByPath, join(tools, "other.sock")), join(tools, "other.sock"));
    assert.equal(await inApp(server, "shop", get, "http://api.test/"), Host.api);
    assert.equal(await inApp(server, "shop", get, `http://${Host.unlisted}/`), "failed: EACCES");
  });

  test("in a chroot, strict workers have their databases, upstreams, mail and FTP", async (t) => {
    const postgres = await startPostgres(t);
    const [smtp, ftp] = [await smtpServer(t), await ftpServer(t, { files: new Map([["a.txt", "text"]]) })];
    const directory = makeDirectory(workerFiles);
    // The root's own directory lies where the workers' user may not go.
    mkdirSync(join(directory, "private/jail"), { recursive: true });
    chmodSync(join(directory, "private"), 0o700);
    const socket = join(directory, "private/jail/upstream.sock");
    await answerAt(t, socket);
    const config = workerSite(
      `privsep worker {\n root private/jail\n}
      pgsql main host=localhost port=${postgres.port} user=app password=${PASSWORD}
      outbound localhost ${smtp.port} ${ftp.port} ${ftp.dataPort}
      outbound *.wild.test 80`,
      `proxy /named/ http://api.test:81\nproxy /socket/ unix:${socket}`,
    );
    const server = await startServer(t, { directory, config });
    assert.deepEqual(await invoke(server, "query", "main"), [{ name: "app" }]);
    assert.equal((await server.request("/named/")).text, Host.api);
    assert.equal((await server.request("/socket/")).text, socket);
    const email = { from: "a@example.com", to: "b@example.com", text: "hello" };
    assert.deepEqual((await invoke(server, "mail", `smtp://localhost:${smtp.port}`, email)).accepted, [email.to]);
    assert.equal((await invoke(server, "call", `ftp://localhost:${ftp.port}/a.txt`)).text, "text");
    assert.equal((await invoke(server, "call", "http://a.wild.test/")).text, Host.wild);
    assert.doesNotMatch(server.transcript, /denied/);

    assert.equal((await invoke(server, "plain", `http://${Host.unlisted}:81/`)).cause, "EACCES");
    assert.equal((await invoke(server, "call", "http://unlisted.test/")).code, "denied");
    await server.waitForLog(/add: outbound unlisted\.test 80$/);
    assert.equal((await invoke(server, "call", "http://api.test/", { socketPath: `${socket}.other` })).code, "denied");
    await server.waitForLog(/add: outbound unix:\S+\.sock\.other$/);
  });

  test("a front's own workers are held to their upstreams", async (t) => {
    const front = await startFront(t, {
      config: workerSite(PEERS, "proxy /named/ http://api.test"),
      files: workerFiles,
    });
    assert.equal((await front.request("/named/")).text, Host.api);
    assert.equal(front.children("egress").length, 1);
  });

  test("without outbound_strict, workers reach every host on a listed port, and check says so", async (t) => {
    const strict = workerSite(`outbound api.test 80\noutbound unix:${tools}/listed.sock`);
    const server = await startServer(t, { config: strict.replace("outbound_strict yes", ""), files: workerFiles });
    assert.equal(await inApp(server, "shop", get, "http://unlisted.test/"), Host.unlisted);
    assert.deepEqual(server.children("egress"), []);
    const check = () => runCommand(["check", "-c", "redoubt.conf"], { cwd: server.directory });
    assert.match(
      (await check()).stderr,
      /every host on port 80, and every host by UDP and DNS, and every Unix socket .* add: outbound_strict yes\n$/,
    );
    server.write({ "redoubt.conf": strict });
    assert.deepEqual(await check(), { status: 0, stdout: "redoubt.conf is valid\n", stderr: "" });
    server.write({ "redoubt.conf": `pledge inet\n${strict}` });
    assert.match((await check()).stderr, /with pledge inet, outbound lines do not limit the hosts of workers/);
  });

  test("learn prints the lines for what an app and the workers reach", async (t) => {
    const command = join(makeDirectory({ learn: `#!/bin/sh\nshift\nexec ${redoubt} learn "$@"` }), "learn");
    chmodSync(command, 0o755);
    const config = siteWithApps({ shop: "outbound six.test 80" }, { load: "app.ts", handlers: outboundHandlers });
    const server = await startServer(t, { command, config, files: { ...workerFiles, ...appOptions.files } });
    const run = (action, ...args) => inApp(server, "shop", action, ...args);
    assert.equal(await run(get, "http://six.test/"), Host.six);
    assert.equal(await run(get, "http://api.test:81/"), Host.api);
    assert.equal(await run(get, `http://${Host.private}/`), Host.private);
    assert.equal(await run(getByPath, join(tools, "other.sock")), join(tools, "other.sock"));
    assert.deepEqual(await run(resolve, "resolveTxt", "unlisted.test"), [["secret"]]);
    assert.equal((await invoke(server, "call", "http://a.wild.test/")).text, Host.wild);
    await server.stop();
    assert.deepEqual(server.lines, [
      "# At the top level, for workers:",
      "outbound a.wild.test 80",
      "",
      "# In the block of app shop:",
      `outbound ${Host.private} 80`,
      "outbound api.test 81",
      `outbound unix:${tools}/other.sock`,
      "# outbound unlisted.test PORT",
    ]);
  });
});

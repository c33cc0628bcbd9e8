import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { chmodSync, chownSync, existsSync, readFileSync, readlinkSync } from "node:fs";
import { availableParallelism } from "node:os";
import { join } from "node:path";
import { after, before, describe, test } from "node:test";
import { makeCertificate } from "../../support/certificates.ts";
import { makeSite, needsDocker, startDocker } from "../../support/docker.ts";
import { BASE_IMAGES } from "../../support/docker-images.ts";
import { unlessHostHas } from "../../support/prerequisites.ts";
import { statusOf } from "../../support/processes.ts";
import { makeDirectory, repository } from "../../support/server.ts";
import { until } from "../../support/wait.ts";

const APP = `
  import { setTimeout as sleep } from "node:timers/promises";
  export const one = () => "one";
  export const two = () => "two";
  export async function* slow() {
    yield "begun, ";
    await sleep(2000);
    yield "finished";
  }
`;

function config({ handler = "one", global = "workers 1", port = 8443, domain = "*", lines = "accesslog -" } = {}) {
  return `
    ${global}
    server main {
      bind 0.0.0.0 ${port}
    }
    load app/app.ts
    domain ${domain} {
      attach main
      ${lines}
      route / {
        handler ${handler}
      }
    }`;
}

const filesFor = (options) => ({ "conf/redoubt.conf": config(options), "app/app.ts": APP });

describe("the image", needsDocker, () => {
  let docker;
  before(async () => {
    docker = await startDocker();
  });
  after(() => docker?.stop());

  const get = (container, path = "/") => docker.curl("--insecure", container.url(path));

  test("serves the welcome application with nothing mounted, and holds no tools", async (t) => {
    const container = await docker.start(t, { HostConfig: { Binds: [] } });
    assert.match(await get(container), /Redoubt is running/);
    assert.equal((await container.exec("redoubt", "check")).stdout, "conf/redoubt.conf is valid\n");

    const tools = ["cc", "c++", "gcc*", "g++*", "npm", "npx", "tsc", "biome", "dockerode", "playwright-core"];
    const names = [...tools, "pino", "*.cc"].flatMap((name) => ["-o", "-name", name]).slice(1);
    const { stdout } = await container.exec("find", "/usr/bin", "/usr/local", "/opt", ...names);
    assert.equal(stdout, "/opt/redoubt/node_modules/pino\n");
  });

  test("holds an app and strict workers to their peers, with no further capability", async (t) => {
    const serve = `require("node:http").createServer((_req, res) => res.end("peer")).listen(8080, () => console.log())`;
    const [program, ...args] = [...docker.inside, process.execPath, "-e", serve];
    const peer = spawn(program, args);
    t.after(() => peer.kill());
    await once(peer.stdout, "data");

    const tryBoth = `const get = (host) => fetch("http://" + host + ":8080").then((r) => r.text(), (e) => e.cause.code);
      const tryBoth = async () => (await get("unlisted.test")) + " " + (await get("127.0.0.1")) + " " + (await get("peer.test"));`;
    const line = "outbound peer.test 8080";
    const global = `workers 1\noutbound_strict yes\n${line}\napp shop {\ndirectory app\nrun shop.cjs\n${line}\n}`;
    const container = await docker.start(t, {
      files: {
        "conf/redoubt.conf": config({ global, lines: "proxy /shop/ app:shop" }),
        "app/app.ts": `${tryBoth} export const one = tryBoth;`,
        "app/shop.cjs": `${tryBoth} require("node:http").createServer(async (_req, res) => res.end(await tryBoth())).listen(3000);`,
      },
      HostConfig: { ExtraHosts: ["peer.test", "unlisted.test"].map((name) => `${name}:${docker.gateway}`) },
    });
    for (const path of ["/", "/shop/"])
      assert.equal(await get(container, path), "ENOTFOUND EACCES peer", container.transcript);
    const capabilities = container.children("egress").map((pid) => Number(statusOf(pid).CapEff));
    assert.deepEqual(capabilities, [0, 0]);
  });

  test("is built without the keys and drop-ins that lie in the project", async () => {
    const context = makeDirectory({
      ".dockerignore": readFileSync(join(repository, ".dockerignore")),
      Dockerfile: `FROM ${BASE_IMAGES.RUNTIME_IMAGE}\nCOPY . /context\nRUN find /context -type f`,
      ...Object.fromEntries(
        [
          "conf/redoubt.conf",
          "conf/certs/a.key",
          "conf/conf.d/a.conf",
          ".keymgr/a.pem",
          "examples/welcome/.keymgr/a.pem",
          ".env",
        ].map((name) => [name, "text"]),
      ),
    });
    const { stdout } = await docker.run("docker", "build", "--no-cache", context);
    assert.deepEqual(stdout.match(/^\/context.*/gm), ["/context/conf/redoubt.conf"]);
  });

  describe("starts a worker for each CPU that it may use, and logs the choice", () => {
    const needsTwoCpus = unlessHostHas(availableParallelism() >= 2, "needs two CPUs");
    for (const [flag, HostConfig, count] of [
      ["--cpus=0.25", { NanoCpus: 0.25e9 }, 1],
      ["--cpus=2", { NanoCpus: 2e9 }, 2],
      ["--cpuset-cpus=0", { CpusetCpus: "0" }, 1],
    ]) {
      test(flag, needsTwoCpus, async (t) => {
        const container = await docker.start(t, { HostConfig });
        await container.waitForLog(new RegExp(`^starting ${count} workers?, one for each usable CPU`));
        assert.equal(container.children("worker").length, count);
      });
    }
  });

  test("a configuration that is replaced by rename is reloaded from a mounted directory", async (t) => {
    const container = await docker.start(t, { files: filesFor() });
    container.write(filesFor({ handler: "two" }));
    await container.signal("SIGHUP", /^reloaded$/);
    assert.equal(await get(container), "two");
    assert.doesNotMatch(container.transcript, /unchanged/);
  });

  test("when the file alone is mounted, the log says that its content is unchanged", async (t) => {
    const directory = makeSite(filesFor());
    const Binds = [`${directory}/conf/redoubt.conf:/srv/conf/redoubt.conf:ro`, `${directory}/app:/srv/app:ro`];
    const container = await docker.start(t, { directory, HostConfig: { Binds } });
    container.write(filesFor({ handler: "two" }));
    await container.signal("SIGHUP", /^reloaded$/);
    assert.match(container.transcript, /the configuration's content is unchanged/);
    assert.equal(await get(container), "one");
  });

  test("with --shm-size=1m, access logs wrap a ring of 4 MiB and lose no line", async (t) => {
    const container = await docker.start(t, { files: filesFor(), HostConfig: { ShmSize: 1024 * 1024 } });
    const workers = container.children("worker");
    const logged = () => container.lines.filter((line) => line.includes('"GET / '));
    // In batches that each fit the ring, so that a slow parent drops nothing.
    for (const sent of [1000, 2000, 3000]) {
      const answers = await docker.curl("--insecure", "--user-agent", "x".repeat(2000), container.url("/?[1-1000]"));
      assert.equal(answers, "one".repeat(1000));
      await until(() => logged().length === sent, `${sent} lines in the access log`);
    }
    assert.ok(logged().join().length > 4 * 1024 * 1024);
    assert.deepEqual(container.children("worker"), workers);
    assert.equal((await container.checkHealth()).status, 0);
  });

  test("docker stop without --init lets a request finish, logs it, and exits 0", async (t) => {
    const container = await docker.start(t, { files: filesFor({ handler: "slow" }) });
    const output = join(makeDirectory(), "answer");
    const answered = docker.curl("--insecure", "--no-buffer", "--output", output, container.url("/"));
    await until(() => existsSync(output), "the answer to begin");
    // After its default of 10 s, Docker would kill it, and the status would be 137.
    await container.handle.stop();
    await answered;
    assert.equal(readFileSync(output, "utf8"), "begun, finished");
    assert.equal(await container.exited(), 0);
    assert.match(container.lines.join("\n"), /"GET \/ HTTP\/[\d.]+" 200/);
  });

  test("a mistake in the configuration ends it with the file and the line", async (t) => {
    const container = await docker.launch(t, { files: { "conf/conf.d/mine.conf": "\nwrokers 2" } });
    assert.equal(await container.exited(), 1);
    assert.match(container.transcript, /conf\/conf\.d\/mine\.conf:2: unknown directive "wrokers"/);
  });

  test("drop-ins in a folder that it may not list are an error, and are not passed over", async (t) => {
    const directory = makeSite({ "conf/conf.d/mine.conf": "workers 1" });
    chownSync(join(directory, "conf/conf.d"), 1000, 1000);
    chmodSync(join(directory, "conf/conf.d"), 0o700);
    const container = await docker.launch(t, { directory });
    await until(() => container.hasEnded, "it to end");
    assert.match(container.transcript, /cannot list "conf\/conf\.d\/": permission denied/);
  });

  test("workers are chrooted on request, with every path as it was", async (t) => {
    const container = await docker.start(t, { files: { "conf/conf.d/jail.conf": "privsep worker {\nroot /srv\n}" } });
    assert.equal(readlinkSync(`/proc/${container.children("worker")[0]}/root`), "/srv");
    assert.equal(readlinkSync(`/proc/${container.children("keymgr")[0]}/root`), "/srv/.keymgr");
    assert.match(await get(container), /Redoubt is running/);
    assert.equal(await get(container, "/hello"), "Hello, World!");
  });

  describe("the health check", () => {
    test("passes on any port and domain, behind client certificates, and logs nothing", async (t) => {
      const { cert } = await makeCertificate({ name: "Clients", ca: true });
      const lines = "accesslog -\nclient_verify conf/certs/clients.pem";
      const files = { ...filesFor({ port: 443, domain: "example.com", lines }), "conf/certs/clients.pem": cert };
      const container = await docker.start(t, { files });
      const since = container.logs.length;
      assert.deepEqual(await container.checkHealth(), { status: 0, stdout: "", stderr: "" });

      // What runs counts, and not what is on disk.
      container.write({ "conf/redoubt.conf": "nonsense" });
      assert.equal((await container.checkHealth()).status, 0);

      await container.handle.stop();
      await container.exited();
      assert.deepEqual(
        container.logs.slice(since).map(({ msg }) => msg),
        ["stopping: SIGTERM", "stopped"],
      );
      assert.deepEqual(container.lines, []);
    });

    test("passes while the only domain waits for its certificate, and acme is jailed", async (t) => {
      const global = "workers 1\nacme_provider https://127.0.0.1:14000/closed";
      const container = await docker.start(t, {
        files: filesFor({ global, domain: "example.com", lines: "acme yes" }),
      });
      const connectTo = `example.com:8443:${container.address}`;
      await assert.rejects(docker.curl("--insecure", "--resolve", connectTo, "https://example.com:8443/"));
      await container.waitForLog(/no certificate yet/);
      assert.equal((await container.checkHealth()).status, 0);

      await container.waitForLog(/ECONNREFUSED|connection refused/);
      const [pid] = container.children("acme");
      assert.equal(readlinkSync(`/proc/${pid}/root`), "/var/empty");
      assert.match(statusOf(pid).Uid, /^65003\s/);
    });

    test("does not make its own server pass for a configuration", async (t) => {
      const container = await docker.start(t, { files: filesFor() });
      container.write({ "conf/redoubt.conf": "" });
      const { msg } = await container.signal("SIGHUP", /^reload/);
      assert.match(msg, /^reload failed.*there is no server block/);
      assert.equal(await get(container), "one");
    });

    for (const role of ["worker", "keymgr"]) {
      test(`fails while the ${role} hangs, and passes once it goes on`, async (t) => {
        const container = await docker.start(t, { files: filesFor() });
        const [pid] = container.children(role);
        process.kill(pid, "SIGSTOP");
        const { status, stderr } = await container.checkHealth();
        assert.match(stderr, /^unhealthy: timed out while waiting for a worker and keymgr/);
        assert.equal(status, 1);
        process.kill(pid, "SIGCONT");
        assert.equal((await container.checkHealth()).status, 0);
      });
    }
  });
});

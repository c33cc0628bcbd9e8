// The real compose.yaml, as one story: each test goes on from where the last one ended.
import assert from "node:assert/strict";
import { chmodSync, chownSync, readFileSync, readlinkSync } from "node:fs";
import { join } from "node:path";
import { after, before, describe, test } from "node:test";
import { makeCertificate } from "../../support/certificates.ts";
import { makeSite, needsDocker, startDocker, TestContainer } from "../../support/docker.ts";
import { COMPOSE_BUILD } from "../../support/docker-images.ts";
import { needs } from "../../support/prerequisites.ts";
import { statusOf } from "../../support/processes.ts";
import { makeDirectory, repository, writeFiles } from "../../support/server.ts";
import { until } from "../../support/wait.ts";

const HOST_USER = 1000;
const WELCOME = "https://localhost:8443";

/** Changes only what the image is built from. */
const OVERRIDE = JSON.stringify({ services: { redoubt: { build: COMPOSE_BUILD } } });

describe("docker compose", { ...needs("docker-compose"), ...needsDocker }, () => {
  let docker;
  let container;
  let variables = [];
  const scratch = makeDirectory({ "override.yaml": OVERRIDE, ".env": "" });

  async function compose(...args) {
    const { status, stdout, stderr } = await docker.run(
      ...["env", ...variables, "docker-compose", "--project-name", "test", "--env-file", join(scratch, ".env")],
      ...["--file", join(repository, "compose.yaml"), "--file", join(scratch, "override.yaml"), ...args],
    );
    assert.equal(status, 0, stdout + stderr);
    return stdout;
  }

  async function up(...args) {
    await compose("up", "--detach", ...args);
    container = await TestContainer.follow(docker, docker.api.getContainer((await compose("ps", "-q")).trim()));
    await container.waitForLog(/^ready$/);
  }

  async function signal(name, pattern) {
    const since = container.logs.length;
    await compose("kill", "-s", name);
    await container.waitForLog(pattern, since);
  }

  const certificateAt = (url) => docker.curl("--insecure", "--output", "/dev/null", "--write-out", "%{certs}", url);

  before(async () => {
    docker = await startDocker();
    await up("--build");
  });
  after(() => docker?.stop());

  test("up serves the welcome application to curl, on loopback only", async () => {
    assert.match(await docker.curl("--insecure", WELCOME), /Redoubt is running/);
    assert.equal(await docker.curl("--insecure", `${WELCOME}/hello`), "Hello, World!");
    assert.deepEqual(container.info.NetworkSettings.Ports, { "8443/tcp": [{ HostIp: "127.0.0.1", HostPort: "8443" }] });
    await until(() => container.lines.some((line) => line.includes('"GET /hello')), "the access log");
  });

  test("and to Chromium", needs("chromium"), async () => {
    const { stdout } = await docker.run(
      ...["chromium", "--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"],
      ...["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost", "--ignore-certificate-errors"],
      ...[`--user-data-dir=${makeDirectory()}`, "--virtual-time-budget=10000", "--dump-dom", WELCOME],
    );
    assert.match(stdout, /<output id="answer">\{\s+"host": "localhost"/);
  });

  test("every sandbox layer applies, each role has its own user, and only the parent has capabilities", async () => {
    assert.deepEqual(
      container.logs.filter(({ level }) => level > 30),
      [],
    );
    assert.match((await container.exec("touch", "/file")).stderr, /Read-only file system/);
    // KILL, SETGID, SETUID and SYS_CHROOT.
    assert.partialDeepStrictEqual(statusOf(container.info.State.Pid), { CapBnd: "00000000000400e0", NoNewPrivs: "1" });

    for (const [role, root] of Object.entries({ worker: "/", keymgr: "/srv/.keymgr" })) {
      const [pid] = container.children(role);
      const { Uid, CapPrm, Seccomp_filters } = statusOf(pid);
      assert.equal((await container.exec("id", "-nu", Uid.split("\t")[0])).stdout, `redoubt-${role}\n`);
      assert.equal(Number(CapPrm), 0);
      assert.ok(Seccomp_filters > Number(statusOf(container.info.State.Pid).Seccomp_filters) + 1);
      assert.equal(readlinkSync(`/proc/${pid}/root`), root);
    }
  });

  test("Docker finds it healthy", async () => {
    await until(async () => (await container.handle.inspect()).State.Health.Status === "healthy", "a health check");
  });

  test("the volume keeps the self-signed certificate across down and up", async () => {
    const certificate = await certificateAt(WELCOME);
    assert.match(certificate, /BEGIN CERTIFICATE/);
    await compose("down");
    await up();
    assert.equal(await certificateAt(WELCOME), certificate);
  });

  describe("with the folders and the port from the environment", () => {
    const site = makeSite({ "app/app.ts": 'export const hello = () => "mine";\nexport const about = hello;' });
    const certs = makeDirectory();

    /** As the host's user would leave them, in a folder that only they can enter. */
    async function dropInCertificate() {
      const { cert, key } = await makeCertificate({ name: "example.com" });
      writeFiles(certs, { "example.com.pem": cert, "example.com.key": key });
      for (const [name, mode] of Object.entries({ ".": 0o700, "example.com.pem": 0o644, "example.com.key": 0o600 })) {
        chownSync(join(certs, name), HOST_USER, HOST_USER);
        chmodSync(join(certs, name), mode);
      }
    }

    const getVerified = () =>
      docker.curl(
        "--cacert",
        join(certs, "example.com.pem"),
        "--resolve",
        "example.com:443:127.0.0.1",
        "https://example.com/",
      );

    test("up serves that application on that port", async () => {
      variables = [
        `REDOUBT_CONF=${site}/conf`,
        `REDOUBT_APP=${site}/app`,
        `REDOUBT_CERTS=${certs}`,
        "REDOUBT_PORT=443",
      ];
      await up();
      assert.equal(await docker.curl("--insecure", "https://localhost/hello"), "mine");
    });

    test("kill -s HUP takes up a drop-in, with a key of mode 0600 that the host's user owns", async () => {
      await dropInCertificate();
      writeFiles(site, { "conf/conf.d/site.conf": readFileSync(join(repository, "conf/conf.d/site.conf.sample")) });
      await signal("HUP", /^reloaded$/);
      assert.equal(await getVerified(), "mine");
    });

    test("kill -s USR1 takes up a new certificate", async () => {
      await dropInCertificate();
      await assert.rejects(getVerified(), /certificate/);
      await signal("USR1", /^certificates reloaded$/);
      assert.equal(await getVerified(), "mine");
    });

    test("after those signals, Docker still restarts a server that dies", async () => {
      process.kill(container.info.State.Pid, "SIGKILL");
      await until(async () => (await container.handle.inspect()).RestartCount === 1, "a restart");
      assert.equal(await until(() => getVerified().catch(() => false), "an answer"), "mine");
    });
  });
});

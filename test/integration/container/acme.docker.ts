import assert from "node:assert/strict";
import { appendFileSync, readlinkSync } from "node:fs";
import { join } from "node:path";
import { after, before, describe, test } from "node:test";
import { whenServing } from "../../support/acme.ts";
import { acmeDropIn, makeSite, needsDocker, startDocker, TestContainer } from "../../support/docker.ts";
import { COMPOSE_BUILD } from "../../support/docker-images.ts";
import { needsPebble, startPebble } from "../../support/pebble.ts";
import { needs } from "../../support/prerequisites.ts";
import { statusOf } from "../../support/processes.ts";
import { makeDirectory, runCommand, writeFiles } from "../../support/server.ts";

describe("ACME in the image", { ...needsDocker, ...needsPebble }, () => {
  let docker;
  before(async () => {
    docker = await startDocker();
  });
  after(() => docker?.stop());

  const startCa = (t) =>
    startPebble(t, {
      inside: docker.inside,
      address: docker.gateway,
      host: "ca.test",
      dnsPort: 53,
      validationPort: 443,
    });
  const visit = ({ rootFile }, path = "/hello") =>
    docker.curl(
      "--fail",
      "--cacert",
      rootFile,
      "--resolve",
      `site.test:443:${docker.gateway}`,
      `https://site.test${path}`,
    );

  test("finds the CA by its name, is issued a certificate with nothing denied, and keeps it in the volume", async (t) => {
    const { gateway } = docker;
    const pebble = await startCa(t);
    const directory = makeSite({
      "conf/pebble.pem": pebble.ca,
      "conf/conf.d/site.conf": acmeDropIn(pebble),
    });
    const HostConfig = {
      Dns: [gateway],
      PortBindings: { "8443/tcp": [{ HostIp: gateway, HostPort: "443" }] },
      Mounts: [{ Type: "volume", Source: "acme-keys", Target: "/srv/.keymgr" }],
    };

    const first = await docker.start(t, { directory, HostConfig });
    await whenServing(first, "site.test");
    assert.match(await visit(pebble), /Hello/);
    const [acme] = first.children("acme");
    assert.deepEqual([statusOf(acme).Seccomp, statusOf(acme).Uid.split("\t")[0]], ["2", "65003"]);
    assert.match(readlinkSync(`/proc/${acme}/root`), /\/var\/empty$/);
    assert.deepEqual(
      first.logs.filter(({ level }) => level >= 40),
      [],
    );
    await first.handle.stop();

    const second = await docker.start(t, { directory, HostConfig });
    assert.match(await visit(pebble), /Hello/);
    await second.waitForLog(/^the certificate of site.test expires/);
    assert.equal(pebble.count(/Added order/), 1);
  });

  test(
    "a new project gets its domain from its own compose.yaml, as in the tutorial",
    needs("docker-compose"),
    async (t) => {
      const { gateway } = docker;
      const pebble = await startCa(t);
      const project = join(makeDirectory(), "shop");
      assert.equal((await runCommand(["create", project])).status, 0);
      appendFileSync(join(project, "conf/redoubt.conf"), `acme_provider ${pebble.provider}\nacme_ca conf/pebble.pem\n`);
      writeFiles(project, {
        ".env": `REDOUBT_HOST=${gateway}\nREDOUBT_PORT=443\nREDOUBT_DOMAIN=site.test\nREDOUBT_ACME=yes\n`,
        "conf/pebble.pem": pebble.ca,
        "override.yaml": JSON.stringify({
          services: { redoubt: { build: { ...COMPOSE_BUILD, context: "vendor/redoubt" }, dns: [gateway] } },
        }),
      });
      async function compose(...args) {
        const command = ["docker-compose", "--file", "compose.yaml", "--file", "override.yaml", ...args];
        const { status, stdout, stderr } = await docker.run("env", "--chdir", project, ...command);
        assert.equal(status, 0, stdout + stderr);
        return stdout;
      }
      t.after(() => compose("down", "--volumes", "--rmi", "local"));

      await compose("up", "--detach");
      const container = await TestContainer.follow(docker, docker.api.getContainer((await compose("ps", "-q")).trim()));
      await whenServing(container, "site.test");
      assert.equal(await visit(pebble, "/hello?name=Ada"), "Hello, Ada!");
      assert.match(await compose("exec", "-T", "redoubt", "redoubt", "status"), /^site\.test +acme/im);

      writeFiles(project, { "app/app.ts": `export const hello = () => "changed";` });
      await compose("kill", "-s", "HUP");
      await container.waitForLog(/^reloaded$/);
      assert.equal(await visit(pebble), "changed");
    },
  );
});

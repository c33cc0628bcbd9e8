import assert from "node:assert/strict";
import { readlinkSync } from "node:fs";
import { after, before, describe, test } from "node:test";
import { whenServing } from "../../support/acme.ts";
import { makeSite, needsDocker, startDocker } from "../../support/docker.ts";
import { needsPebble, startPebble } from "../../support/pebble.ts";
import { statusOf } from "../../support/processes.ts";

describe("ACME in the image", { ...needsDocker, ...needsPebble }, () => {
  let docker;
  before(async () => {
    docker = await startDocker();
  });
  after(() => docker?.stop());

  test("finds the CA by its name, is issued a certificate with nothing denied, and keeps it in the volume", async (t) => {
    const { gateway, inside } = docker;
    const pebble = await startPebble(t, {
      inside,
      address: gateway,
      host: "ca.test",
      dnsPort: 53,
      validationPort: 443,
    });
    const directory = makeSite({
      "conf/pebble.pem": pebble.ca,
      "conf/conf.d/site.conf": `
        acme_provider ${pebble.provider}
        acme_ca conf/pebble.pem
        domain site.test {
          attach https
          acme yes
          route /hello {
            handler hello
          }
        }`,
    });
    const HostConfig = {
      Dns: [gateway],
      PortBindings: { "8443/tcp": [{ HostIp: gateway, HostPort: "443" }] },
      Mounts: [{ Type: "volume", Source: "acme-keys", Target: "/srv/.keymgr" }],
    };
    const visit = () =>
      docker.curl(
        "--fail",
        "--cacert",
        pebble.rootFile,
        "--resolve",
        `site.test:443:${gateway}`,
        "https://site.test/hello",
      );

    const first = await docker.start(t, { directory, HostConfig });
    await whenServing(first, "site.test");
    assert.match(await visit(), /Hello/);
    const [acme] = first.children("acme");
    assert.deepEqual([statusOf(acme).Seccomp, statusOf(acme).Uid.split("\t")[0]], ["2", "65003"]);
    assert.match(readlinkSync(`/proc/${acme}/root`), /\/var\/empty$/);
    assert.deepEqual(
      first.logs.filter(({ level }) => level >= 40),
      [],
    );
    await first.handle.stop();

    const second = await docker.start(t, { directory, HostConfig });
    assert.match(await visit(), /Hello/);
    await second.waitForLog(/^the certificate of site.test expires/);
    assert.equal(pebble.count(/Added order/), 1);
  });
});

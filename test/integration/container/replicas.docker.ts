import assert from "node:assert/strict";
import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { giveTo, whenServing } from "../../support/acme.ts";
import { acmeDropIn, makeSite, needsDocker, startDocker, TestContainer } from "../../support/docker.ts";
import { IMAGE } from "../../support/docker-images.ts";
import { startHaproxy } from "../../support/haproxy.ts";
import { needsPebble, startPebble } from "../../support/pebble.ts";
import { needs } from "../../support/prerequisites.ts";
import { repository, writeFiles } from "../../support/server.ts";
import { until } from "../../support/wait.ts";

const PATIENCE = 120_000;

test("a Swarm service's replicas order once, and the name outlives either", {
  ...needsDocker,
  ...needsPebble,
  ...needs("haproxy"),
}, async (t) => {
  const docker = await startDocker();
  const { gateway, inside } = docker;
  async function succeed(...command) {
    const { status, stdout, stderr } = await docker.run("env", ...command);
    assert.equal(status, 0, stdout + stderr);
  }
  // A run that was killed has left its swarm behind.
  const leave = () => docker.run("docker", "swarm", "leave", "--force");
  t.after(() => leave().then(docker.stop));
  await leave();
  await succeed("docker", "swarm", "init", "--advertise-addr", gateway);

  const pebble = await startPebble(t, { inside, address: gateway, host: "ca.test", validationPort: 443 });
  const shared = makeSite({
    "conf/pebble.pem": pebble.ca,
    "override.yaml": JSON.stringify({ version: "3.8", services: { redoubt: { extra_hosts: [`ca.test:${gateway}`] } } }),
  });
  mkdirSync(join(shared, "keymgr"), { mode: 0o700 });
  giveTo(65002, join(shared, "keymgr"));
  const files = ["-c", join(repository, "deploy/replicas.yaml"), "-c", join(shared, "override.yaml")];
  // Both replicas are on this node, so each takes a free port.
  const variables = [`REDOUBT_SHARED=${shared}`, `REDOUBT_IMAGE=${IMAGE}`, "REDOUBT_PORT=0"];
  await succeed(...variables, "docker", "stack", "deploy", "--resolve-image=never", ...files, "test");

  let tasks;
  const running = (count) =>
    until(
      async () => {
        tasks = await docker.api.listTasks();
        const ids = tasks.flatMap(({ Status }) =>
          Status.State === "running" ? Status.ContainerStatus.ContainerID : [],
        );
        return ids.length === count && ids;
      },
      () => `${count} replicas: ${JSON.stringify(tasks.map(({ Status }) => Status))}`,
      PATIENCE,
    );
  const follow = (id) => TestContainer.follow(docker, docker.api.getContainer(id));
  const replicas = await Promise.all((await running(2)).map(follow));
  const portOf = ({ info }) => info.NetworkSettings.Ports["8443/tcp"][0].HostPort;
  await startHaproxy(t, replicas.map(portOf), { address: gateway, port: 443, inside });

  writeFiles(shared, { "conf/conf.d/site.conf": acmeDropIn(pebble) });
  await Promise.all(replicas.map((replica) => replica.signal("SIGHUP", /^reloaded$/)));
  for (const replica of replicas) await whenServing(replica, "site.test");
  async function visitOften(port = 443) {
    const verified = ["--fail", "--cacert", pebble.rootFile, "--resolve", `site.test:${port}:${gateway}`];
    for (let count = 0; count < 4; count++)
      assert.match(await docker.curl(...verified, `https://site.test:${port}/hello`), /Hello/);
  }
  await visitOften();

  const orderer = replicas.find(({ logs }) => logs.some(({ msg }) => msg.startsWith("ordering a certificate")));
  await orderer.handle.kill();
  await orderer.exited();
  await visitOften();

  const known = replicas.map(({ handle }) => handle.id);
  const successor = await follow(
    await until(async () => (await running(2)).find((id) => !known.includes(id)), "a successor", PATIENCE),
  );
  await successor.waitForLog(/^the certificate of site.test expires/);
  await visitOften(portOf(successor));
  assert.equal(pebble.count(/Added order/), 1);
});

// The real deploy/cluster.yaml. The tests of a suite go on from where the last one ended.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { after, before, describe, test } from "node:test";
import { makeSite, needsDocker, startDocker, TestContainer } from "../../support/docker.ts";
import { IMAGE } from "../../support/docker-images.ts";
import { needs } from "../../support/prerequisites.ts";
import { makeDirectory, repository, writeFiles } from "../../support/server.ts";
import { until } from "../../support/wait.ts";

const FILE = join(repository, "deploy/cluster.yaml");
const URL = "https://localhost:8443";
const PATIENCE = 90_000;

const CONFIG = `
workers 2
server https {
  bind 0.0.0.0 8443
}
load app/app.ts
domain * {
  attach https
  route /work {
    handler work
  }
}`;

function appOf(version) {
  return `
import { hostname } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";
import { log } from "redoubt";
import { name } from "library";

export async function work(req) {
  if (req.method === "POST") log.info("ran " + (await req.text()));
  await sleep(40);
  return [hostname(), name, "${version}"].join(" ");
}`;
}

describe("a cluster of containers", { ...needs("docker-compose"), ...needsDocker }, () => {
  const site = makeSite({
    "conf/redoubt.conf": CONFIG,
    "app/app.ts": appOf("one"),
    "app/node_modules/library/index.js": `exports.name = "library";`,
  });
  const scratch = makeDirectory({ ".env": "", token: "a token that only the stack has\n" });
  const variables = [
    ...[`REDOUBT_IMAGE=${IMAGE}`, `REDOUBT_CONF=${site}/conf`],
    ...[`REDOUBT_CERTS=${site}/conf/certs`, `REDOUBT_APP=${site}/app`],
  ];
  let docker;

  async function succeed(...command) {
    const { status, stdout, stderr } = await docker.run("env", ...variables, ...command);
    assert.equal(status, 0, stdout + stderr);
    return stdout;
  }

  before(async () => {
    docker = await startDocker();
  });
  after(() => docker?.stop());

  describe("under Compose and under load", () => {
    const NETWORK = "test_default";
    /** By the name under which each joins. */
    const minions = new Map();
    const outcomes = [];
    let front;
    let load;

    const compose = (...args) =>
      succeed("docker-compose", "--project-name", "test", "--env-file", join(scratch, ".env"), "--file", FILE, ...args);

    async function scale(count) {
      await compose("up", "--detach", "--no-build", "--scale", `minion=${count}`);
      for (const id of (await compose("ps", "-q", "minion")).trim().split("\n")) {
        const handle = docker.api.getContainer(id);
        const name = id.slice(0, 12);
        if (minions.has(name)) continue;
        // One that starts before the front has made the token is started again.
        await until(async () => (await handle.logs({ stdout: true })).includes('"ready"'), "a minion", PATIENCE);
        minions.set(name, await TestContainer.follow(docker, handle));
      }
    }

    /** Resolves once each of these minions, and no other, has given some of the latest answers. */
    function untilServedBy(names, version) {
      const since = outcomes.length;
      const expected = names.map((name) => `200 ${name} library ${version}`).sort();
      const latest = () =>
        [
          ...new Set(
            outcomes
              .slice(since)
              .slice(-60)
              .map(({ answer }) => answer),
          ),
        ].sort();
      const isSettled = () => outcomes.length >= since + 60 && latest().join() === expected.join();
      return until(isSettled, () => `${expected} and not ${latest()}:\n${front.transcript.slice(-2000)}`, PATIENCE);
    }

    const failedSince = (since) => outcomes.slice(since).filter(({ answer }) => !answer.startsWith("200"));

    before(async () => {
      await scale(1);
      front = await TestContainer.follow(docker, docker.api.getContainer((await compose("ps", "-q", "front")).trim()));
      for (const line of [/^ready$/, /^minion \S+ serves/]) await front.waitForLog(line);
      const [program, ...args] = [
        ...docker.inside,
        process.execPath,
        join(repository, "test/support/cluster-load.ts"),
        URL,
      ];
      load = spawn(program, args, { stdio: ["pipe", "pipe", "inherit"] });
      createInterface(load.stdout).on("line", (line) => {
        const [method, number, ...answer] = line.split(" ");
        outcomes.push({ method, number, answer: answer.join(" ") });
      });
    });
    after(async () => {
      load?.kill();
      await compose("down", "--volumes", "--timeout", "1");
    });

    test("--scale is all that it takes to add minions", async () => {
      await untilServedBy([...minions.keys()], "one");
      await scale(3);
      assert.equal(minions.size, 3);
      await untilServedBy([...minions.keys()], "one");
      assert.deepEqual(failedSince(0), []);
    });

    test("a rollout fails no request", async () => {
      writeFiles(site, { "app/app.ts": appOf("two") });
      await front.signal("SIGHUP", /^reloaded$/);
      await untilServedBy([...minions.keys()], "two");
      assert.deepEqual(failedSince(0), []);
    });

    test("a minion that is cut off from the network leaves the rotation, and comes back by itself", async (t) => {
      const [name, ...others] = minions.keys();
      const Container = minions.get(name).handle.id;
      const cutAt = Date.now();
      await docker.api.getNetwork(NETWORK).disconnect({ Container });
      const { time } = await front.waitForLog(new RegExp(`^minion ${name} is lost`));
      t.diagnostic(`lost ${time - cutAt} ms after the command to disconnect it`);
      await untilServedBy(others, "two");
      await docker.api.getNetwork(NETWORK).connect({ Container });
      await untilServedBy([name, ...others], "two");
    });

    test("a killed minion leaves the rotation", async () => {
      const [first, name, last] = minions.keys();
      await minions.get(name).handle.kill();
      await untilServedBy([first, last], "two");
    });

    test("a stopping minion drains", async () => {
      const [first, , last] = minions.keys();
      const since = outcomes.length;
      await minions.get(last).handle.stop();
      assert.equal(await minions.get(last).exited(), 0);
      await untilServedBy([first], "two");
      assert.deepEqual(failedSince(since), []);
    });

    test("through all of it, no GET has failed and no POST has run twice", async (t) => {
      load.stdin.end();
      await once(load, "close");
      assert.deepEqual(
        failedSince(0).filter(({ method, answer }) => method !== "POST" || answer !== "502 "),
        [],
      );
      const runs = () =>
        [...minions.values()].flatMap(({ logs }) => logs.flatMap(({ msg }) => /^ran (\d+)/.exec(msg)?.[1] ?? []));
      const answered = outcomes.filter(({ method, answer }) => method === "POST" && answer.startsWith("200"));
      await until(() => runs().includes(answered.at(-1).number), "the last line of the minion's log");
      assert.equal(new Set(runs()).size, runs().length);
      assert.ok(answered.length > 100);
      t.diagnostic(`${outcomes.length} requests, of which ${failedSince(0).length} POSTs were lost with their minion`);
    });

    test("a wrong token and a false front are both refused", async (t) => {
      const HostConfig = { NetworkMode: NETWORK };
      const wrong = ["REDOUBT_TOKEN=not the token of this cluster"];
      const impostor = await docker.start(t, {
        HostConfig,
        Env: wrong,
        Cmd: ["-c", "/etc/redoubt.conf", "-b", "0.0.0.0:7443"],
      });
      const token = (await front.exec("cat", "/run/token/token")).stdout.trim();
      const launch = (Env, host) =>
        docker.launch(t, { HostConfig, Env, Cmd: ["-m", `${host}:7443`], Volumes: { "/srv/.minion": {} } });
      const pairs = [
        [await launch(wrong, "front"), front],
        [await launch([`REDOUBT_TOKEN=${token}`], impostor.address), impostor],
      ];
      for (const [minion, other] of pairs) {
        await minion.waitForLog(/^cannot join the front .*: it does not have this token/);
        await other.waitForLog(new RegExp(`^refused ${minion.address}, which did not prove the token`));
        assert.deepEqual(await minion.exec("ls", "-A", "/srv/.minion"), { status: 0, stdout: "", stderr: "" });
      }
    });
  });

  test("the same file deploys as a Swarm stack, with the token as a secret", async (t) => {
    // A run that was killed has left its swarm behind.
    await docker.run("docker", "swarm", "leave", "--force");
    await succeed("docker", "swarm", "init", "--advertise-addr", docker.gateway);
    t.after(() => succeed("docker", "swarm", "leave", "--force"));
    await succeed(
      `REDOUBT_TOKEN_FILE=${scratch}/token`,
      "docker",
      "stack",
      "deploy",
      "--resolve-image=never",
      "-c",
      FILE,
      "test",
    );
    await succeed("docker", "service", "scale", "--detach", "test_minion=2");
    const filters = { label: ["com.docker.swarm.service.name=test_front"] };
    let tasks;
    const { Id } = await until(
      async () => {
        tasks = await docker.api.listTasks();
        return (await docker.api.listContainers({ filters }))[0];
      },
      () => `the front's task: ${JSON.stringify(tasks.map(({ Status }) => Status))}`,
    );
    const front = await TestContainer.follow(docker, docker.api.getContainer(Id));
    await front.waitForLog(/^ready$/);
    const serving = () => front.logs.filter(({ msg }) => /^minion \S+ serves/.test(msg));
    await until(
      () => serving().length >= 2,
      () => `two minions:\n${front.transcript}`,
      PATIENCE,
    );
    const answer = await succeed("nsenter", `--net=/proc/${front.info.State.Pid}/ns/net`, "curl", "-sk", `${URL}/work`);
    assert.ok(
      serving().some(({ node }) => answer.startsWith(`${node} library`)),
      answer,
    );
    assert.equal((await front.exec("ls", "/run/token")).stdout, "");
  });
});

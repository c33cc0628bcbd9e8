// The shipped unit, unchanged, under a real systemd.

import assert from "node:assert/strict";
import { existsSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { test } from "node:test";
import { applyLoad } from "../support/client.ts";
import { needs, needsRoot, unlessHostHas } from "../support/prerequisites.ts";
import { launchServer, makeDirectory, repository, site } from "../support/server.ts";
import { bootSystemd, cgroupMount } from "../support/systemd.ts";
import { until } from "../support/wait.ts";

const config = `
deployment production
workers 1
privsep keymgr {
  root /var/lib/redoubt
}
server main {
  bind 127.0.0.1 443
}
load app.ts
domain * {
  attach main
  accesslog /var/log/redoubt/access.log
  filemap /files/ public
  route /release {
    handler release
  }
}`;

function release(number) {
  const files = {
    "conf/redoubt.conf": config,
    "app.ts": `export const release = () => "${number}";`,
    "public/deep/file.txt": `file ${number}`,
  };
  return Object.fromEntries(Object.entries(files).map(([name, text]) => [`srv/releases/${number}/${name}`, text]));
}

const options = {
  ...needsRoot,
  ...needs("systemctl", "unshare", "nsenter", "ip", "curl", "logrotate"),
  ...unlessHostHas(cgroupMount, "needs cgroup2"),
};

test(
  "under the unit's restrictions, the server serves, reloads, recovers, rotates its logs and stops",
  options,
  async (t) => {
    const { root, run } = await bootSystemd(t, {
      "units/redoubt.service": readFileSync(join(repository, "deploy/redoubt.service")),
      // There is no journal here.
      "units/redoubt.service.d/output.conf": "[Service]\nStandardOutput=append:/var/output\n",
      "srv/logrotate": readFileSync(join(repository, "deploy/redoubt.logrotate")),
      ...release(1),
      ...release(2),
    });
    const repoint = (number) => {
      rmSync(join(root, "srv/redoubt"), { force: true });
      symlinkSync(`releases/${number}`, join(root, "srv/redoubt"));
    };
    const output = () => (existsSync(join(root, "var/output")) ? readFileSync(join(root, "var/output"), "utf8") : "");
    const succeed = async (...command) => {
      const { status, stdout, stderr } = await run(...command);
      assert.equal(status, 0, `${command.join(" ")}: ${stderr}${output()}`);
      return stdout.trim();
    };
    const get = (path) => succeed("curl", "-sSk", "--noproxy", "*", "-w", " %{http_code}", `https://127.0.0.1${path}`);
    const property = (name) => succeed("systemctl", "show", "--value", "-p", name, "redoubt");
    const logged = (text) =>
      until(
        () => output().includes(text),
        () => `${text} in:\n${output()}`,
      );

    repoint(1);
    symlinkSync("deep", join(root, "srv/releases/1/public/inside"));
    symlinkSync("../app.ts", join(root, "srv/releases/1/public/outside.txt"));
    await succeed("systemctl", "start", "redoubt");
    const pid = await property("MainPID");
    assert.match(await succeed("cat", `/proc/${pid}/status`), /^Seccomp:\s+2$/m);
    assert.equal(await get("/files/deep/file.txt"), "file 1 200");
    assert.equal(await get("/files/inside/file.txt"), "file 1 200");
    assert.match(await get("/files/outside.txt"), /^40[34]$/);

    // Another user's server, whose directory the unit's root may not list.
    await succeed("install", "-d", "-m", "700", "-o", "54321", "/dev/shm/redoubt-54321");
    repoint(2);
    await succeed("systemctl", "reload", "redoubt");
    assert.equal(await get("/release"), "2 200");

    const { processes } = JSON.parse(await succeed("/usr/local/sbin/redoubt", "status", "--json"));
    const worker = processes.find(({ state }) => state === "serving");
    assert.ok(worker.memory > 0 && worker.descriptors > 0);
    assert.equal(await property("OOMPolicy"), "continue");
    await succeed("sh", "-c", `kill -KILL ${worker.pid}`);
    await logged("is serving again");
    assert.equal(await get("/files/deep/file.txt"), "file 2 200");

    const accessLog = (suffix) => readFileSync(join(root, `var/log/redoubt/access.log${suffix}`), "utf8");
    const rotate = () => succeed("logrotate", "--force", "--state", "/var/logrotate.state", "/srv/logrotate");
    const children = await succeed("cat", `/proc/${pid}/task/${pid}/children`);
    await until(() => accessLog("").includes("GET /release"), "the access log");
    await rotate();
    await logged("certificates reloaded");
    assert.equal(await get("/rotated"), "404");
    assert.equal(await succeed("cat", `/proc/${pid}/task/${pid}/children`), children);

    await succeed("/usr/local/sbin/redoubt", "upgrade");
    assert.deepEqual([await property("MainPID"), await property("ActiveState")], [pid, "active"]);
    assert.equal(await get("/release"), "2 200");

    await succeed("systemctl", "stop", "redoubt");
    assert.equal(await property("Result"), "success");
    assert.match(accessLog(".1"), /GET \/release/);
    assert.match(accessLog(""), /GET \/rotated/);
    await rotate();
    assert.ok(existsSync(join(root, "var/log/redoubt/access.log.2.gz")));
    assert.doesNotMatch(output(), /running without|OOM score|denied/);
  },
);

test("with systemd's sockets, no client is refused through a restart or an upgrade", options, async (t) => {
  const unit = (name) => [`units/${name}`, readFileSync(join(repository, "deploy", name))];
  const { root, run } = await bootSystemd(t, {
    ...Object.fromEntries(["redoubt.service", "redoubt.socket"].map(unit)),
    "units/redoubt.service.d/output.conf": "[Service]\nStandardOutput=append:/var/output\n",
    "srv/redoubt/app.ts":
      "export const who = (req) => [req.address, ...Object.keys(process.env).filter((name) => /LISTEN|NOTIFY/.test(name))].join();",
    "srv/redoubt/conf/redoubt.conf": `workers 1\nprivsep keymgr {\n root /var/lib/redoubt\n}\nload app.ts
      domain localhost {\n route /who {\n handler who\n}\n}`,
  });
  const output = () => readFileSync(join(root, "var/output"), "utf8");
  const get = async () => {
    const { stdout, stderr } = await run("curl", "-4sSkL", "--noproxy", "*", "http://localhost/who");
    assert.equal(stdout + stderr, "127.0.0.1");
  };
  assert.equal((await run("systemctl", "start", "redoubt.socket")).status, 0);
  // The first client starts the service.
  await get();

  const stop = applyLoad(1, get);
  for (const command of [
    ["systemctl", "restart", "redoubt"],
    ["/usr/local/sbin/redoubt", "upgrade"],
    ["systemctl", "reload", "redoubt"],
  ])
    assert.equal((await run(...command)).status, 0, output());
  assert.deepEqual((await stop()).failures, [], output());
  assert.doesNotMatch(output(), /no bind line/);

  // A start that fails is no success.
  writeFileSync(join(root, "srv/redoubt/app.ts"), "throw new Error()");
  assert.notEqual((await run("systemctl", "restart", "redoubt")).status, 0);
});

test("a socket of systemd's that no line names is logged", needs("systemd-socket-activate"), async (t) => {
  const path = join(makeDirectory(), "stray.sock");
  const server = launchServer(t, {
    config: site({ load: "", routes: "redirect ^/$ 302 /elsewhere" }),
    wrapper: ["systemd-socket-activate", "--listen", path],
  });
  await until(() => server.stderr.includes("Listening on"), "the socket");
  // The first client starts the server.
  const client = connect(path).on("error", () => {});
  t.after(() => client.destroy());
  await server.waitForLog(/^no bind line names systemd's socket \S+stray.sock, so/);
});

// The Express application, by `redoubt init` and `docker compose up` in another place, with no packages installed.
import assert from "node:assert/strict";
import { chmodSync, chownSync, cpSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { SOURCES } from "../support/applications.ts";
import { needsDocker, startDocker, TestContainer } from "../support/docker.ts";
import { COMPOSE_BUILD } from "../support/docker-images.ts";
import { needs } from "../support/prerequisites.ts";
import { ordinaryUser, succeed } from "../support/programs.ts";
import { makeDirectory, redoubt, writeFiles } from "../support/server.ts";

test("Express runs by init and docker compose up", { ...needsDocker, ...needs("docker-compose") }, async (t) => {
  const origin = makeDirectory({ ".env": "SESSION_SECRET=not-for-production\n" });
  cpSync(join(SOURCES, "express"), origin, { recursive: true });
  await succeed([redoubt, "init", "--data", "uploads"], { cwd: origin });
  const project = join(makeDirectory(), "shop");
  await succeed(["mv", origin, project]);
  chownSync(join(project, ".env"), ordinaryUser.uid, ordinaryUser.gid);
  chmodSync(join(project, ".env"), 0o600);
  writeFiles(project, {
    // What only this machine needs: its own base images, and a way to its package mirrors.
    "compose.override.yaml": JSON.stringify({ services: { redoubt: { build: COMPOSE_BUILD } } }),
    ".keymgr/account-key.pem": "left by redoubt run",
    "photo.jpg": "a photo",
    "pay.key": "not-for-production",
    "conf/secrets/other.key": "not-for-production",
  });

  const docker = await startDocker({ buildsImage: false });
  t.after(() => docker.stop());
  async function compose(...args) {
    const { status, stdout, stderr } = await docker.run("env", "--chdir", project, "docker-compose", ...args);
    assert.equal(status, 0, stdout + stderr);
    return stdout;
  }
  async function up() {
    await compose("up", "--detach", "--build");
    const container = await TestContainer.follow(docker, docker.api.getContainer((await compose("ps", "-q")).trim()));
    await container.waitForLog(/^ready$/);
    return container;
  }
  const jar = join(makeDirectory(), "cookies");
  const visit = (path, ...args) =>
    docker.curl("--insecure", "--cookie", jar, "--cookie-jar", jar, ...args, `https://127.0.0.1:8443${path}`);

  const configuration = join(project, "conf/redoubt.conf");
  const original = readFileSync(configuration, "utf8");
  const nameSecret = (file) =>
    writeFileSync(configuration, original.replace(/^app .*$/m, `$&\nsecret PAY_KEY ${file} pay.test`));
  nameSecret("pay.key");
  const refused = await docker.run("env", "--chdir", project, "docker-compose", "build");
  assert.match(refused.stdout + refused.stderr, /secret: pay.key would be copied into the image/);
  assert.notEqual(refused.status, 0);
  renameSync(join(project, "pay.key"), join(project, "conf/secrets/pay.key"));
  nameSecret("/srv/conf/secrets/pay.key");

  const container = await up();
  await visit("/login", "--data", "user=Ada");
  assert.equal(JSON.parse(await visit("/me")).greeting, "Hello, Ada");
  assert.equal((await visit("/built-by.txt")).trim(), process.version);
  const { url } = JSON.parse(await visit("/photos", "--form", `photo=@${join(project, "photo.jpg")}`));
  assert.equal((await container.checkHealth()).status, 0);
  assert.doesNotMatch(container.transcript, /the sandbox denied|running without/);

  const { stdout: names } = await docker.run(
    "docker",
    "run",
    "--rm",
    "--entrypoint=ls",
    container.info.Image,
    "-AR",
    "app",
  );
  assert.match(names, /^app\.js$/m);
  assert.doesNotMatch(names, /^(\.env|\.keymgr|pay\.key|other\.key)$/m);

  await compose("down");
  const successor = await up();
  assert.equal(await visit(url), "a photo");
  assert.doesNotMatch(successor.transcript, /made a self-signed certificate/);
});

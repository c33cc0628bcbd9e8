import assert from "node:assert/strict";
import { linkSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { before, describe, test } from "node:test";
import { makeCertificate } from "../support/certificates.ts";
import { applyLoad, keepAliveAgent } from "../support/client.ts";
import { needs, needsRoot } from "../support/prerequisites.ts";
import { attempt, probeApp, probeHandlers } from "../support/probes.ts";
import { makeDirectory, redoubt, runCommand, site, startServer, suiteScope } from "../support/server.ts";
import { until } from "../support/wait.ts";

const pair = await makeCertificate();
const files = { "cert/server.pem": pair.cert, "cert/key.pem": pair.key };
const routes = "certfile cert/server.pem\ncertkey cert/key.pem\nmetrics /metrics\nhealth /healthz\nreadiness /readyz";
const configWith = (global) => site({ tls: true, handlers: probeHandlers, routes, global });

const command = (server, ...args) => runCommand([...args, "-c", server.path("redoubt.conf")]);
const outcomesOf = ({ stdout }, wanted) =>
  JSON.parse(stdout)
    .filter(({ outcome }) => outcome === wanted)
    .map(({ process, check }) => `${process}: ${check}`);

describe("on a running server", () => {
  const suite = suiteScope();
  const config = configWith("workers 2");
  let server;
  before(async () => {
    server = await startServer(suite, { app: probeApp, config, files });
  });

  const metrics = async () => {
    const lines = (await server.request("/metrics")).text
      .trim()
      .split("\n")
      .filter((line) => !line.startsWith("#"));
    for (const line of lines) assert.match(line, /^redoubt_[a-z_]+(\{[a-z]+="[^"]*"\})? [\d.e+-]+$/);
    return Object.fromEntries(
      lines.map((line) => [line.split(" ")[0].slice("redoubt_".length), Number(line.split(" ")[1])]),
    );
  };

  test("metrics sum all workers, and keep the counts of one that has died", async () => {
    for (let count = 0; count < 10; count++) await server.request("/hello");
    await server.request("/missing");
    await attempt(server, "process.kill(process.ppid, 0)");
    process.kill(server.children("worker 1")[0], "SIGKILL");
    await server.waitForLog(/worker 1 is serving again/);
    const figures = await metrics();
    assert.partialDeepStrictEqual(figures, {
      'requests_total{status="2xx"}': 11,
      'requests_total{status="4xx"}': 1,
      'request_duration_seconds_bucket{le="+Inf"}': 12,
      request_duration_seconds_count: 12,
      'tls_handshakes_total{outcome="full"}': 13,
      signing_duration_seconds_count: 13,
      sandbox_denials_total: 1,
      worker_deaths_total: 1,
      workers: 2,
    });
    assert.ok(figures.signing_duration_seconds_sum > 0 && figures.request_duration_seconds_sum > 0);
    assert.ok(
      Math.abs(figures['certificate_expiry_timestamp_seconds{domain="*"}'] - Date.now() / 1000 - 30 * 86_400) < 600,
    );
  });

  test("status shows processes, connections, rates and certificates", async (t) => {
    const agent = keepAliveAgent(t, server.url());
    const load = applyLoad(1, () => server.request("/hello", { agent }));
    await until(async () => (await metrics()).connections >= 1, "the connection to be counted");
    const status = JSON.parse((await command(server, "status", "--json")).stdout);
    await load();
    assert.deepEqual(status.processes.map(({ pid }) => pid).sort(), [server.pid, ...server.children()].sort());
    const workers = status.processes.filter(({ generation, state }) => generation === 1 && state === "serving");
    assert.equal(workers.length, 2);
    assert.ok(
      status.requestsPerSecond > 0 && workers.some((each) => each.connections >= 1 && each.requestsPerSecond > 0),
    );
    const { stdout } = await runCommand(["status", "--pid", String(server.pid)]);
    assert.match(stdout, /^worker 2 +\d+ +\d+ s +1 +serving/m);
    assert.match(stdout, /^\* +file +\d{4}-\d\d-\d\d, in 29 d$/m);
  });

  test("reload waits, and exits with the reason if it failed", async () => {
    server.write({ "app.ts": probeApp.replace('"hello"', '"changed"') });
    assert.deepEqual(await command(server, "reload"), { status: 0, stdout: "reloaded\n", stderr: "" });
    assert.equal((await server.request("/hello")).text, "changed");
    server.write({ "redoubt.conf": `${config}\nwrokers 1` });
    assert.partialDeepStrictEqual(await command(server, "reload"), { status: 1, stdout: "" });
    assert.match(
      (await command(server, "reload")).stderr,
      /carries on as it was: redoubt.conf:\d+: unknown directive "wrokers"/,
    );

    assert.equal((await command(server, "reload", "--certs")).status, 0);
    server.write({ "cert/server.pem": "", "redoubt.conf": config });
    const refused = await command(server, "reload", "--certs");
    server.write(files);
    assert.equal(refused.status, 1);
    assert.match(refused.stderr, /keeps its old certificate: .* holds no PEM certificate/);
  });

  test("only the operator can open the socket", async () => {
    const path = new RegExp(`/\\S+/${server.pid}-\\w+\\.sock`).exec(readFileSync("/proc/net/unix", "utf8"))[0];
    assert.deepEqual(
      [path, join(path, "..")].map((each) => [statSync(each).mode & 0o777, statSync(each).uid]),
      [
        [0o600, process.getuid()],
        [0o700, process.getuid()],
      ],
    );
    assert.match((await runCommand(["status", "-c", server.path("app.ts")])).stderr, /no server on .*app.ts answers/);
  });

  test("audit passes", needsRoot, async () => {
    await until(() => server.children("worker").length === 2, "the old workers to end");
    const { status, stdout } = await command(server, "audit");
    assert.match(
      stdout,
      /^keymgr +holds the keys +pass .*\n(.*\n)+^workers +cannot open a key +pass(.*\n)+all 29 checks pass$/m,
    );
    assert.equal(status, 0);
  });

  test("what audit cannot check is no pass", { ...needsRoot, ...needs("setpriv") }, async () => {
    const result = await runCommand(
      ["--bounding-set=-sys_ptrace", redoubt, "audit", "--json", "--pid", String(server.pid)],
      { program: "setpriv" },
    );
    assert.equal(result.status, 1);
    assert.deepEqual(outcomesOf(result, "fail"), []);
    assert.partialDeepStrictEqual(outcomesOf(result, "unknown"), ["worker 1: root", "parent: no key in memory"]);
  });

  test("health stays up, and readiness says what is wrong", async (t) => {
    const agent = keepAliveAgent(t, server.url());
    assert.deepEqual(
      [(await server.request("/healthz")).text, (await server.request("/readyz", { agent })).text],
      ["ok\n", "ready\n"],
    );
    const expired = await makeCertificate({ days: -1 });
    server.write({ "cert/server.pem": expired.cert, "cert/key.pem": expired.key });
    await server.reloadCertificates();
    assert.partialDeepStrictEqual(await server.request("/readyz"), {
      status: 503,
      text: "a certificate has expired\n",
    });
    assert.equal((await server.request("/healthz")).status, 200);
  });
});

test("audit fails a server that stays root, and whose key has leaked to the application", needsRoot, async (t) => {
  const directory = makeDirectory(files);
  linkSync(join(directory, "cert/key.pem"), join(directory, "notes.txt"));
  const app = `${probeApp}\nglobalThis.leaked = fs.readFileSync("notes.txt");`;
  const server = await startServer(t, { directory, app, config: configWith(""), args: ["-r"] });
  const result = await command(server, "audit", "--json");
  assert.equal(result.status, 1);
  assert.deepEqual(outcomesOf(result, "fail"), [
    "keymgr: user",
    "keymgr: groups",
    "worker 1: user",
    "worker 1: groups",
    "worker 1: no key in memory",
    "workers: cannot open a key",
  ]);
});

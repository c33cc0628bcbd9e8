// What `redoubt audit` says that apps and workers can reach.

import assert from "node:assert/strict";
import { once } from "node:events";
import { linkSync, readdirSync } from "node:fs";
import net from "node:net";
import { join } from "node:path";
import { test } from "node:test";
import { inApp, obedientApp, siteWithApps } from "../support/apps.ts";
import { needsRoot } from "../support/prerequisites.ts";
import { makeDirectory, runCommand, startServer } from "../support/server.ts";
import { until } from "../support/wait.ts";

const FILES = {
  "app.ts": "",
  "shop/server.js": obedientApp(),
  "shop/.env": "DB_PASSWORD=correct-horse\n",
  "blog/server.js": obedientApp(),
};

/** The findings by "PROCESS: CHECK", and those that do not pass as "PROCESS: CHECK: OUTCOME". */
async function audit(server) {
  const { status, stdout } = await runCommand(["audit", "--json", "--pid", String(server.pid)]);
  const all = JSON.parse(stdout);
  const others = all.filter(({ outcome }) => outcome !== "pass");
  return {
    status,
    stdout,
    details: Object.fromEntries(all.map(({ process, check, detail }) => [`${process}: ${check}`, detail])),
    others: others.map(({ process, check, outcome }) => `${process}: ${check}: ${outcome}`),
  };
}

/** A port that is free on other loopback addresses, with a count of the connections to it. */
async function listedPeer(t) {
  const server = net.createServer((socket) => socket.destroy(void peer.connections++)).listen(0, "127.0.0.1");
  t.after(() => server.close());
  await once(server, "listening");
  const peer = { port: server.address().port, connections: 0 };
  return peer;
}

test("a confined server passes, and the report says what each can reach", needsRoot, async (t) => {
  const peer = await listedPeer(t);
  const outbound = `outbound 127.0.0.1 ${peer.port}`;
  const config = siteWithApps(
    { shop: `data uploads\n env_file .env\n instances 2\n ${outbound}`, blog: "" },
    { tls: true, global: `load app.ts\noutbound_strict yes\n${outbound}` },
  );
  const server = await startServer(t, { config, files: FILES });
  const since = server.logs.length;
  const { status, stdout, details, others } = await audit(server);
  assert.deepEqual([others, status], [[], 0], stdout);
  assert.match(details["app shop: files"], /^reads \S+\/shop; writes \S+\/shop\/uploads, \S+redoubt-app-shop\.\w+$/);
  assert.partialDeepStrictEqual(details, {
    "app shop: programs": "only Node",
    "app shop: peers": `127.0.0.1:${peer.port}`,
    "app blog: peers": "none",
    "workers: programs": "none",
    "workers: peers": `127.0.0.1:${peer.port}`,
  });
  assert.match(details["app shop: variables"], /with DB_PASSWORD;/);
  assert.doesNotMatch(stdout, /correct-horse/);
  assert.match(details["workers: file lender"], /^it lends code, and refused \d+ other files$/);
  for (const name of ["app shop 1", "app blog", "egress shop", "egress"])
    assert.match(details[`${name}: groups`], /no other$/);

  // It leaves no trace.
  assert.deepEqual([peer.connections, readdirSync(server.path("shop/uploads"))], [0, []]);
  await server.stop();
  assert.deepEqual(
    server.logs.slice(since).filter(({ msg }) => /denied/.test(msg)),
    [],
  );
});

test("each line that widens a sandbox is named, with what a probe reached through it", needsRoot, async (t) => {
  const { port } = await listedPeer(t);
  const config = (global, shop = "") => siteWithApps({ shop }, { global: `load app.ts\n${global}` });
  const server = await startServer(t, { config: config(""), files: FILES });
  const cases = [
    [
      config("seccomp_tracing yes"),
      {
        "workers: programs": /^seccomp_tracing yes/,
        "workers: peers": /connected to 127\./,
        "workers: system calls": /^seccomp_tracing/,
      },
    ],
    [
      config("pledge inet proc exec"),
      {
        "workers: programs": /^pledge exec; a probe ran \/bin\/sh$/,
        "workers: peers": /^pledge inet; .*connected to 127\..*sent a datagram/,
      },
    ],
    [
      config(`outbound 127.0.0.1 ${port}`),
      {
        "workers: peers": new RegExp(
          `^without outbound_strict yes, every host on port ${port}; a probe connected to 127[\\d.]+:${port}$`,
        ),
      },
    ],
    [
      config("outbound api.test 1\noutbound unix:/nowhere"),
      { "workers: peers": /every host by UDP and DNS, and every Unix socket [^;]*; .*socket, sent a datagram/ },
    ],
    [
      config("", "pledge exec unix\n unveil . rw\n seccomp allow ptrace\n runas 0"),
      {
        "app shop: files": /shop, with its code, is writable; a probe wrote in \S+shop$/,
        "app shop: programs": /a probe ran \/bin\/sh$/,
        "app shop: peers": /^pledge unix; a probe connected to \S+socket, connected to @redoubt/,
        "app shop: system calls": /^seccomp allow ptrace$/,
      },
      ["app shop: user: fail", "app shop: groups: fail"],
    ],
  ];
  for (const [text, expected, failures = []] of cases) {
    server.write({ "redoubt.conf": text });
    await server.reload();
    await until(() => server.children("worker").length + server.children("app").length === 2, "the old ones to end");
    const { status, stdout, details, others } = await audit(server);
    const widened = Object.keys(expected).map((name) => `${name}: widened`);
    assert.deepEqual([others, status], [[...failures, ...widened], 1], stdout);
    for (const [name, pattern] of Object.entries(expected)) assert.match(details[name], pattern);
  }
});

test(
  "apps that share a user fail, and so does a file that one reaches with no line to explain it",
  needsRoot,
  async (t) => {
    const directory = makeDirectory(FILES);
    linkSync(join(directory, "shop/.env"), join(directory, "blog/copy"));
    const config = siteWithApps({ shop: "env_file .env\n runas 4321", blog: "runas 4321\n unveil copy r" });
    const { others, details } = await audit(await startServer(t, { directory, config }));
    assert.deepEqual(others.sort(), ["app blog: files: fail", "app blog: user: fail", "app shop: user: fail"]);
    assert.match(details["app blog: user"], /shared with app shop/);
  },
);

test("a secret's value is found in its egress, and is a failure anywhere else", needsRoot, async (t) => {
  const [ofShop, ofWorkers] = ["sk_live_0123456789abcdef", "sk_live_fedcba9876543210"];
  const files = { ...FILES, "keys/shop": `${ofShop}\n`, "keys/workers": ofWorkers };
  const config = siteWithApps(
    { shop: "secret STRIPE_KEY ../keys/shop localhost:1", blog: "outbound localhost 1" },
    { tls: true, global: "load app.ts\nsecret MAIL_KEY keys/workers localhost:1" },
  );
  const server = await startServer(t, { config, files });
  const clean = await audit(server);
  assert.deepEqual(clean.others, [], clean.stdout);
  assert.match(clean.details["app shop: variables"], /^\d+ of its own; placeholders for STRIPE_KEY;/);
  for (const name of [
    "egress shop: holds the secrets",
    "egress: holds the secrets",
    "egress blog: no secret in memory",
  ])
    assert.ok(clean.details[name], name);

  const keepInChild = (value) =>
    new Promise((resolve) =>
      require("node:child_process")
        .spawn(process.execPath, ["-e", "setInterval(() => {}, 1000); console.log()"], { env: { KEPT: value } })
        .stdout.once("data", () => resolve()),
    );
  await inApp(server, "shop", keepInChild, ofShop);
  const leaked = await audit(server);
  assert.ok(leaked.others.includes("app shop: no secret in memory: fail"), leaked.stdout);
  assert.ok(!leaked.others.some((name) => /^app blog|^egress/.test(name)), leaked.stdout);
  assert.doesNotMatch(leaked.stdout, /sk_live/);
  // Only a parent that is not killed ends what its apps have started.
  await server.stop();
});

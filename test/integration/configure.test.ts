import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { cpSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { topics } from "../../settings/directives/index.ts";
import { makeCertificate } from "../support/certificates.ts";
import { request } from "../support/client.ts";
import { isAlive } from "../support/processes.ts";
import { makeDirectory, repository, runCommand } from "../support/server.ts";
import { until } from "../support/wait.ts";

const testing = join(repository, "dist/api/testing.js");
const { startServer } = await import(testing);

const plain = `conf.workers(1).server("main").bind("127.0.0.1", 0).tls(false);`;

test("code and a file that say the same give the same settings", async () => {
  const directory = makeDirectory({
    "my files/a.txt": "",
    "app.ts": `
      export const hello = () => "";
      export async function configure(conf, [size]) {
        const site = conf.domain("*").attach("main");
        ${plain}
        conf.http_body_max(size).pledge("inet", "dns").seccomp("deny_arg", "socket", 0, 10).validator("v", "regex", "^[a #$]+$");
        conf.privsep("worker").skip("chroot");
        conf.authentication("key").authentication_type("header").authentication_value("x-key").authentication_validator("v");
        site.route("/a").methods("get").validate("get", "q", "v").authenticate("key").handler("hello");
        return site.filemap("/", "my files");
      }`,
    "same.conf": `
      load app.ts
      workers 1
      http_body_max 2m
      pledge inet dns
      seccomp deny_arg socket 0 10
      validator v regex ^[a #$]+$
      server main {\nbind 127.0.0.1 0\ntls no\n}
      privsep worker {\nskip chroot\n}
      authentication key {\nauthentication_type header\nauthentication_value x-key\nauthentication_validator v\n}
      domain * {\nattach main\nroute /a {\nmethods get\nvalidate get q v\nauthenticate key\nhandler hello\n}\nfilemap / "my files"\n}`,
  });
  const settingsOf = async (...args) => {
    const { stdout, stderr } = await runCommand(["check", "--json", ...args], { cwd: directory });
    assert.equal(stderr, "");
    return JSON.parse(stdout, (key, value) => (key === "configures" ? undefined : value));
  };
  assert.deepEqual(await settingsOf("app.ts", "2m"), await settingsOf("-c", "same.conf"));
});

test("configure runs unprivileged and confined, and cannot read a key that it is about to name", async () => {
  const { cert, key } = await makeCertificate();
  const app = `
    import fs from "node:fs";
    import net from "node:net";
    const outcome = (action) => { try { action(); return "allowed"; } catch { return "denied"; } };
    export function configure(conf) {
      const beside = (name) => () => fs.readFileSync(import.meta.dirname + "/" + name);
      const attempts = [beside("page.html"), beside("secret"), () => fs.readFileSync("secret"), () => process.kill(process.ppid, 0)];
      console.log(process.title, process.getuid() === 0, attempts.map(outcome).join());
      conf.workers(1).server("main").bind("127.0.0.1", 0);
      const site = conf.domain("*").attach("main").certfile("cert.pem").certkey("secret");
      site.route("/").methods("get").handler(() => "got");
      site.route("/").methods("post").handler(() => "posted");
    }`;
  await using server = await startServer("app.ts", {
    directory: makeDirectory({ "app.ts": app, "page.html": "", "cert.pem": cert, secret: key }),
  });
  assert.match(server.output.join("\n"), /"redoubt: configure false allowed,denied,denied,denied"/);
  assert.equal((await request(server.url)).text, "got");
  assert.equal((await request(server.url, { method: "POST" })).text, "posted");
});

test("a mistake is reported with its line, and the program that started the server is told", async () => {
  for (const [body, complaint] of [
    [`${plain}\nconf.wrokers(2);`, /app\.ts:3: unknown directive "wrokers"; did you mean "workers"/],
    [`${plain}\n\nconf.workers(0);`, /app\.ts:4: workers: "0" is not a whole number/],
    [`throw new Error("no way");`, /cannot load .*app\.ts: Error: no way\n\s+at configure .*app\.ts:2/],
    // Only the child that is asked for the configuration has worker id 0.
    [
      `${plain} conf.domain("*").attach("main").route(worker.id ? "/b" : "/a").handler(() => 1);`,
      /no loaded module exports "anonymous \(\* \/a handler\)"/,
    ],
  ]) {
    const directory = makeDirectory({
      "app.ts": `import { worker } from "redoubt"; export function configure(conf) {\n${body}\n}`,
    });
    await assert.rejects(startServer("app.ts", { directory }), complaint);
  }
});

test("the single-file example serves, and reloads its configuration with its code", async () => {
  const directory = makeDirectory();
  cpSync(join(repository, "examples/single-file"), directory, {
    recursive: true,
    filter: (path) => !path.endsWith(".keymgr"),
  });
  await using server = await startServer("app.ts", { directory, args: ["0"] });
  assert.equal((await request(`${server.url}/greet?name=Ada`)).text, "Hello, Ada! You are number 1.");
  writeFileSync(
    join(directory, "app.ts"),
    `export const configure = (conf) => { conf.workers(1).server("https").bind("127.0.0.1", 0); conf.domain("*").attach("https").route("/new").handler(() => "new"); };`,
  );
  process.kill(server.pid, "SIGHUP");
  await until(
    async () => (await request(`${server.url}/new`)).text === "new",
    () => `the new route: ${server.output.join("\n")}`,
  );
  assert.equal(await server.stop(), 0);
});

test("a server ends with the program that started it", async () => {
  const directory = makeDirectory({ "app.ts": `export const configure = (conf) => { ${plain} };` });
  const script = `const { startServer } = await import(${JSON.stringify(testing)}); console.log(String((await startServer("app.ts")).pid));`;
  const program = spawn(process.execPath, ["--input-type=module", "-e", script], {
    cwd: directory,
    stdio: ["ignore", "pipe", "inherit"],
  });
  const pid = Number(String(await once(program.stdout, "data")));
  assert.ok(isAlive(pid));
  program.kill("SIGKILL");
  await until(() => !isAlive(pid), "the server to stop");
});

test("the Configuration type has a method for every directive", async () => {
  const blocks = {
    global: "Configuration",
    app: "AppBlock",
    server: "ServerBlock",
    domain: "DomainBlock",
    route: "RouteBlock",
    privsep: "PrivsepBlock",
    authentication: "AuthenticationBlock",
  };
  const uses = Object.values(topics)
    .flat()
    .map(({ scope, name }) => `api.${blocks[scope]}["${name}"]`);
  const compilerOptions = {
    noEmit: true,
    strict: true,
    skipLibCheck: true,
    module: "nodenext",
    types: ["node"],
    typeRoots: [join(repository, "node_modules/@types")],
  };
  const directory = makeDirectory({
    "uses.mts": `import type * as api from "${repository}/dist/api/index.js"; export type All = [${uses}];`,
    "tsconfig.json": JSON.stringify({ compilerOptions }),
  });
  const tsc = spawn(process.execPath, [join(repository, "node_modules/typescript/bin/tsc"), "-p", directory], {
    stdio: "inherit",
  });
  assert.deepEqual(await once(tsc, "exit"), [0, null]);
});

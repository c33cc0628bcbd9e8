import assert from "node:assert/strict";
import {
  appendFileSync,
  mkdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { dirname, join } from "node:path";
import { before, describe, test } from "node:test";
import { servedChain } from "../support/acme.ts";
import { makeCertificate, makeCrl } from "../support/certificates.ts";
import { needsRoot } from "../support/prerequisites.ts";
import { attempt, probeApp } from "../support/probes.ts";
import { launchServer, makeDirectory, startServer, suiteScope, writeFiles } from "../support/server.ts";
import { until } from "../support/wait.ts";

const root = await makeCertificate({ name: "root", ca: true });
const issuer = await makeCertificate({ name: "intermediate", ca: true, issuer: root });
const pairFor = (name) => makeCertificate({ name, issuer });
const filesOf = (directory, { cert, key }) => ({ [`${directory}/cert.pem`]: cert, [`${directory}/key.pem`]: key });
const leafOf = ({ cert }) => cert.slice(0, cert.lastIndexOf("-----BEGIN"));

function configFor(names, global = "", lines = {}) {
  const block = (name) => `domain ${name} {
    attach main
    certfile tls/${name}/cert.pem
    certkey tls/${name}/key.pem
    ${lines[name] ?? ""}
    route /attempt {\n handler attempt\n }
    route /hello {\n handler hello\n }
  }`;
  return `workers 1\nload app.ts\n${global}\nserver main {\n bind 127.0.0.1 0\n }\n${names.map(block).join("\n")}`;
}

/** In one step, as certbot and Kubernetes do. */
function link(target, path) {
  mkdirSync(dirname(path), { recursive: true });
  symlinkSync(target, `${path}.draft`);
  renameSync(`${path}.draft`, path);
}

const serialOf = async (server, name) => (await servedChain(server, name, { ca: root.cert }))[0].serialNumber;
const untilServed = (server, name, { serial }) =>
  until(
    async () => (await serialOf(server, name)) === serial,
    () => `the new certificate of ${name}:\n${server.transcript}`,
  );

describe("watch_certificates", { concurrency: true }, () => {
  const scope = suiteScope();
  const plain = ["renamed", "halves", "cut", "busy", "beside", "removed", "members"].map((name) => `${name}.test`);
  const names = [...plain, "certbot.test", "mounted.test"];
  const directory = makeDirectory();
  const path = (name) => join(directory, name);
  const first = {};
  let client;
  let server;

  function renewAsCertbot(number, pair) {
    writeFiles(directory, { [`archive/cert${number}.pem`]: pair.cert, [`archive/key${number}.pem`]: pair.key });
    for (const file of ["cert", "key"])
      link(`../../archive/${file}${number}.pem`, path(`tls/certbot.test/${file}.pem`));
  }

  function mountSecret(version, pair) {
    writeFiles(directory, filesOf(`tls/mounted.test/..${version}`, pair));
    link(`..${version}`, path("tls/mounted.test/..data"));
  }

  before(async () => {
    for (const name of names) first[name] = await pairFor(name);
    for (const name of plain) writeFiles(directory, filesOf(`tls/${name}`, first[name]));
    renewAsCertbot(1, first["certbot.test"]);
    mountSecret(1, first["mounted.test"]);
    for (const file of ["cert.pem", "key.pem"]) link(`..data/${file}`, path(`tls/mounted.test/${file}`));
    client = await makeCertificate({ name: "member", issuer: root });
    server = await startServer(scope, {
      directory,
      app: probeApp,
      config: configFor(names, "watch_certificates yes", { "members.test": "client_verify ca.pem crl.pem" }),
      files: { "ca.pem": root.cert, "crl.pem": await makeCrl(root, []) },
    });
    // The watch must outlast a reload.
    await server.reload();
  });

  test("serves files that are renamed into place", async () => {
    const next = await pairFor("renamed.test");
    server.write(filesOf("tls/renamed.test", next));
    await untilServed(server, "renamed.test", next);
  });

  test("follows certbot's links, and the new key is closed to workers", async () => {
    const next = await pairFor("certbot.test");
    renewAsCertbot(2, next);
    await untilServed(server, "certbot.test", next);
    const read = await attempt(server, `fs.readFileSync("archive/key2.pem")`, { headers: { host: "certbot.test" } });
    assert.deepEqual(read, { error: "EACCES" });
  });

  test("follows a mounted secret's directory link, time and again", async () => {
    for (const version of [2, 3]) {
      const next = await pairFor("mounted.test");
      mountSecret(version, next);
      rmSync(path(`tls/mounted.test/..${version - 1}`), { recursive: true });
      await untilServed(server, "mounted.test", next);
    }
  });

  test("keeps the old pair while only the key, or half of the certificate, is new", async () => {
    const next = await pairFor("halves.test");
    writeFileSync(path("tls/halves.test/key.pem"), next.key);
    await server.waitForLog(/"halves.test" keeps its old certificate: .*does not match/);
    writeFileSync(path("tls/halves.test/cert.pem"), next.cert.slice(0, -100));
    await server.waitForLog(/"halves.test" keeps its old certificate: .*is cut short/);
    assert.equal(await serialOf(server, "halves.test"), first["halves.test"].serial);
    appendFileSync(path("tls/halves.test/cert.pem"), next.cert.slice(-100));
    await untilServed(server, "halves.test", next);
  });

  test("keeps the old pair while the chain stops after its leaf", async () => {
    const next = await pairFor("cut.test");
    server.write(filesOf("tls/cut.test", { ...next, cert: leafOf(next) }));
    await server.waitForLog(/"cut.test" keeps its old certificate: .*has lost an intermediate certificate/);
    assert.equal(await serialOf(server, "cut.test"), first["cut.test"].serial);
    appendFileSync(path("tls/cut.test/cert.pem"), issuer.cert);
    await untilServed(server, "cut.test", next);
  });

  test("leaves a file alone while it is being written, even as another domain is reloaded", async (t) => {
    const [next, other] = [await pairFor("busy.test"), await pairFor("beside.test")];
    server.write({ ...filesOf("tls/busy.test", next), ...filesOf("tls/beside.test", other) });
    const writer = setInterval(() => appendFileSync(path("tls/busy.test/cert.pem"), "\n"), 20);
    t.after(() => clearInterval(writer));
    await untilServed(server, "beside.test", other);
    assert.equal(await serialOf(server, "busy.test"), first["busy.test"].serial);
    clearInterval(writer);
    await untilServed(server, "busy.test", next);
  });

  test("serves on while the directory is gone, and sees it come back", async () => {
    rmSync(path("tls/removed.test"), { recursive: true });
    await server.waitForLog(/"removed.test" keeps its old certificate: .*cannot open/);
    assert.equal(await serialOf(server, "removed.test"), first["removed.test"].serial);
    const next = await pairFor("removed.test");
    server.write(filesOf("tls/removed.test", next));
    await untilServed(server, "removed.test", next);
  });

  test("applies a new revocation list", async () => {
    const visit = () =>
      server.request("/hello", { headers: { host: "members.test" }, cert: client.cert, key: client.key });
    assert.equal((await visit()).text, "hello");
    server.write({ "crl.pem": await makeCrl(root, [client]) });
    await until(
      () =>
        visit().then(
          () => false,
          (error) => /revoked/.test(error.message),
        ),
      "the revocation",
    );
  });
});

describe("forty domains", () => {
  const scope = suiteScope();
  const names = Array.from({ length: 40 }, (_, index) => `site${index}.test`);
  /** Enough to show in what keymgr reads. */
  const PADDING = 100_000;
  const padded = (pair) => ({ ...pair, cert: `${"#".repeat(PADDING)}\n${pair.cert}` });
  const directory = makeDirectory();
  let server;

  before(async () => {
    for (const name of names) writeFiles(directory, filesOf(`tls/${name}`, padded(await pairFor(name))));
    const { ctimeMs } = statSync(join(directory, `tls/${names.at(-1)}/key.pem`));
    await until(() => Date.now() > ctimeMs + 2100, "the files to be old enough to be remembered");
    server = await startServer(scope, { directory, app: probeApp, config: configFor(names) });
  });

  async function filesReadBy(action) {
    const bytes = () =>
      Number(/^rchar: (\d+)/.exec(readFileSync(`/proc/${server.children("keymgr")[0]}/io`, "utf8"))[1]);
    const start = bytes();
    await action();
    return Math.floor((bytes() - start) / PADDING);
  }

  test("a reload reads only the pairs that have changed, even to the same size in place", needsRoot, async () => {
    assert.equal(await filesReadBy(() => server.reload()), 0);
    const next = await pairFor("site7.test");
    const file = server.path("tls/site7.test/cert.pem");
    writeFileSync(file, next.cert.padStart(statSync(file).size, "\n"));
    writeFileSync(server.path("tls/site7.test/key.pem"), next.key);
    assert.equal(await filesReadBy(() => server.reloadCertificates()), 1);
    assert.equal(await serialOf(server, "site7.test"), next.serial);
  });

  test("a new keymgr gets every key again", async () => {
    const since = server.logs.length;
    process.kill(server.children("keymgr")[0], "SIGKILL");
    await server.waitForLog(/^certificates reloaded$/, since);
    for (const name of [names[0], names.at(-1)]) await serialOf(server, name);
  });

  test("the operator's signal takes a shorter chain as it is", async () => {
    const next = await pairFor("site8.test");
    server.write(filesOf("tls/site8.test", { ...next, cert: leafOf(next) }));
    await server.reloadCertificates();
    assert.equal((await servedChain(server, "site8.test"))[0].serialNumber, next.serial);
  });

  test("a watched link that comes to lead where workers can read has them replaced first", async () => {
    server.write({ "redoubt.conf": configFor(names, "watch_certificates yes"), "spare/notes.txt": "" });
    await server.reload();
    const [next, since] = [await pairFor("site9.test"), server.logs.length];
    server.write(filesOf("spare", next));
    for (const file of ["key.pem", "cert.pem"]) link(`../../spare/${file}`, server.path(`tls/site9.test/${file}`));
    await server.waitForLog(/^a key has moved to where the workers can read it/, since);
    await untilServed(server, "site9.test", next);
    await server.waitForLog(/^certificates reloaded$/, since);
    const read = await attempt(server, `fs.readFileSync("spare/key.pem")`, { headers: { host: "site9.test" } });
    assert.deepEqual(read, { error: "EACCES" });
  });

  test("the first bad pair among them fails a reload, and a start", async (t) => {
    const { key } = await pairFor("other.test");
    server.write({ "tls/site38.test/key.pem": key, "tls/site39.test/cert.pem": "" });
    const reason = /the key in .*site38.test\/key.pem does not match/;
    await assert.rejects(server.reload(), reason);
    await server.stop();
    const next = launchServer(t, { directory });
    assert.equal((await next.exited()).status, 1);
    assert.match(next.transcript, reason);
  });
});

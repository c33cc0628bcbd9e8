// Enough pairs that keymgr shares them with its second thread.
import assert from "node:assert/strict";
import { generateKeyPairSync } from "node:crypto";
import { globSync, readFileSync } from "node:fs";
import { availableParallelism } from "node:os";
import { before, test } from "node:test";
import { authorityCertificate, issuedCertificate } from "../../base/pki/x509.ts";
import { servedChain } from "../support/acme.ts";
import { startServer, suiteScope } from "../support/server.ts";
import { until } from "../support/wait.ts";

const WARN = 40;
const DAY = 86_400_000;
const period = [new Date(Date.now() - DAY), new Date(Date.now() + DAY)];
const party = (name) => ({ name, key: generateKeyPairSync("ec", { namedCurve: "P-256" }).privateKey });
const pemOf = ({ key }) => key.export({ type: "pkcs8", format: "pem" });
const authority = party("CA");
const ca = authorityCertificate(authority, ...period);

const names = Array.from({ length: 2500 }, (_, index) => `site${index}.test`);
/** Spread over all of the load, so that some fall to each thread. */
const sample = (remainder) => names.filter((_, index) => index % 25 === remainder);
const files = Object.fromEntries(
  names.map(party).flatMap((subject) => [
    [`keys/${subject.name}.crt`, issuedCertificate(subject, authority, ...period) + ca],
    [`keys/${subject.name}.key`, pemOf(subject)],
  ]),
);
const blockOf = (name) => `domain ${name} {\nattach main\ncertfile keys/${name}.crt\ncertkey keys/${name}.key\n}`;
const config = `workers 1\nserver main {\nbind 127.0.0.1 0\n}\n${names.map(blockOf).join("\n")}`;

const scope = suiteScope();
let server;
let keymgr;
const warnings = () => server.logs.filter(({ level }) => level >= WARN).map(({ msg }) => msg);

/** A thread may end while it is being looked at. */
function hasParsingThread() {
  try {
    return globSync(`/proc/${keymgr}/task/*/comm`).some((path) => readFileSync(path, "utf8").includes("pairs"));
  } catch {
    return hasParsingThread();
  }
}

before(async () => {
  server = await startServer(scope, { config, files });
  [keymgr] = server.children("keymgr");
});

test("each of thousands of domains is served with its own pair", async () => {
  for (const name of sample(0))
    assert.equal((await servedChain(server, name, { ca }))[0].subjectAltName, `DNS:${name}`);
  assert.deepEqual(
    server.logs.filter(({ process, level }) => process === "keymgr" && level >= WARN),
    [],
  );
});

test("a second thread lasts only as long as a load, whose every fault and warning names its own file", async () => {
  await until(() => !hasParsingThread(), "the start's thread to end");
  const stranger = authorityCertificate(party("stranger"), ...period);
  server.write({
    ...files,
    ...Object.fromEntries(sample(1).map((name) => [`keys/${name}.key`, pemOf(party(name))])),
    ...Object.fromEntries(sample(2).map((name) => [`keys/${name}.crt`, files[`keys/${name}.crt`] + stranger])),
  });
  const reloading = server.reloadCertificates();
  if (availableParallelism() > 1) await until(hasParsingThread, "the thread");
  assert.equal((await reloading).msg, `certificates reloaded, except for ${sample(1).length}`);

  const named = (pattern) => warnings().flatMap((line) => pattern.exec(line)?.[1] ?? []);
  assert.deepEqual(
    named(/^domain "(.*)" keeps .*\/\1\.key does not match .*\/\1\.crt, which is for DNS:\1$/),
    sample(1),
  );
  assert.deepEqual(named(/keys\/(.*)\.crt has certificates outside its chain/).sort(), sample(2).sort());
  await until(() => !hasParsingThread(), "the thread to end");
});

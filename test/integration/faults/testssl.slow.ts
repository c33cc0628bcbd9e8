import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { promisify } from "node:util";
import { makeCertificate } from "../../support/certificates.ts";
import { needs } from "../../support/prerequisites.ts";
import { makeDirectory, site, startServer } from "../../support/server.ts";

/** What follows from a certificate that no public CA issued. */
const OF_THE_CERTIFICATE = /^cert_(chain_of_trust|revocation)$/;
const HARMLESS = ["OK", "INFO"];
/** Lower statuses count the checks that reached no verdict, which are among the findings too. */
const FIRST_FATAL_STATUS = 200;

/** Its warnings about itself: its OpenSSL lacks GOST, and its client may hang up before a TLS 1.3 ticket arrives. */
const isOfTheTool = ({ id, severity }) => severity === "WARN" && /^(engine_problem|sessionresumption_ticket)$/.test(id);

const CHECKS = "--protocols --standard --pfs --server-defaults --server-preference --headers --vulnerable";
/** With --nodns none and without --phone-out, it talks to this address alone. */
const FLAGS = "--nodns none --ip 127.0.0.1 --warnings off --quiet --color 0 --jsonfile findings.json";

test("testssl.sh finds nothing above informational, apart from the test certificate", needs("testssl"), async (t) => {
  const { cert, key } = await makeCertificate({ days: 90 });
  const keys = makeDirectory({ "cert.pem": cert, "key.pem": key });
  const routes = `certfile ${keys}/cert.pem\ncertkey ${keys}/key.pem\nroute / {\n handler hello\n }`;
  const app = `export const hello = () => "hello";`;
  const server = await startServer(t, { config: site({ tls: true, routes }), app });

  const args = `${FLAGS} ${CHECKS} localhost:${server.port()}`.split(" ");
  const options = { cwd: server.directory, env: { PATH: process.env.PATH }, timeout: 400_000 };
  await promisify(execFile)("testssl", args, options).catch((error) =>
    assert.ok(error.code > 0 && error.code < FIRST_FATAL_STATUS, error),
  );

  const findings = JSON.parse(readFileSync(server.path("findings.json")));
  for (const id of ["TLS1_3", "heartbleed", "HSTS_time", "RC4"]) {
    assert.equal(findings.find((each) => each.id === id)?.severity, "OK", id);
  }
  const notable = findings.filter((each) => !HARMLESS.includes(each.severity) && !isOfTheTool(each));
  assert.deepEqual(
    notable.filter(({ id }) => !OF_THE_CERTIFICATE.test(id)),
    [],
  );
});

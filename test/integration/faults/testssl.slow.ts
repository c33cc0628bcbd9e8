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

for (const type of ["p256", "rsa"]) {
  test(`testssl.sh finds nothing above informational with a ${type} key`, needs("testssl"), async (t) => {
    const { cert, key } = await makeCertificate({ type, days: 90 });
    const keys = makeDirectory({ "cert.pem": cert, "key.pem": key });
    const routes = `certfile ${keys}/cert.pem\ncertkey ${keys}/key.pem\nroute / {\n handler hello\n }`;
    const server = await startServer(t, {
      config: site({ tls: true, routes }),
      app: `export const hello = () => "hello";`,
    });

    // With --nodns none and without --phone-out, it talks to this address alone.
    const flags = "--nodns none --ip 127.0.0.1 --warnings off --quiet --color 0 --jsonfile findings.json".split(" ");
    const checks = [
      "--protocols",
      "--standard",
      "--pfs",
      "--server-defaults",
      "--server-preference",
      "--headers",
      "--vulnerable",
    ];
    const options = { cwd: server.directory, env: { PATH: process.env.PATH }, timeout: 400_000 };
    await promisify(execFile)("testssl", [...flags, ...checks, `localhost:${server.port()}`], options).catch((error) =>
      assert.ok(error.code > 0 && error.code < FIRST_FATAL_STATUS, error),
    );

    const findings = JSON.parse(readFileSync(server.path("findings.json")));
    for (const id of ["TLS1_3", "heartbleed", "HSTS_time", "RC4"])
      assert.equal(findings.find((each) => each.id === id)?.severity, "OK", id);
    const notable = findings.filter((each) => !HARMLESS.includes(each.severity) && !isOfTheTool(each));
    t.diagnostic(`above informational: ${notable.map(({ id }) => id).join(", ")}`);
    assert.deepEqual(
      notable.filter(({ id }) => !OF_THE_CERTIFICATE.test(id)),
      [],
    );
  });
}

import assert from "node:assert/strict";
import { after, test } from "node:test";
import { startServer } from "redoubt/testing";

// The real server, on a free port. Its certificate is self-signed, so this process must not insist on another.
process.env.NODE_TLS_REJECT_UNAUTHORIZED = "0";
const server = await startServer("conf/redoubt.conf", {
  env: { REDOUBT_HOST: "127.0.0.1", REDOUBT_PORT: "0", REDOUBT_DOMAIN: "*", REDOUBT_ACME: "no" },
});
after(() => server.stop());

test("greets by name", async () => {
  const response = await fetch(`${server.url}/hello?name=Redoubt`);
  assert.equal(await response.text(), "Hello, Redoubt!");
});

test("serves the front page", async () => {
  const response = await fetch(server.url);
  assert.match(await response.text(), /<title>/);
});

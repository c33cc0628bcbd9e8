import assert from "node:assert/strict";
import { test } from "node:test";
import { parseUpstreamUrl } from "../../settings/upstream-url.ts";

test("an upstream's URL gives its peer, and a path only if one is written", () => {
  for (const [url, peer, path] of [
    ["http://app", { host: "app", port: 80 }, undefined],
    ["HTTPS://App/", { host: "app", port: 443 }, "/"],
    ["http://[::1]:3000/v1/", { host: "::1", port: 3000 }, "/v1/"],
    ["http://app/café/", { host: "app", port: 80 }, "/caf%C3%A9/"],
    ["unix:/run/app.sock", { socket: "/run/app.sock" }, undefined],
    ["unix:/run/app.sock:/v1/", { socket: "/run/app.sock" }, "/v1/"],
  ]) {
    const address = parseUpstreamUrl(url);
    assert.deepEqual([address.peer, address.path], [peer, path], url);
  }
});

test("a bad URL is refused with the reason", () => {
  const malformed = ["app:3000", "ftp://app", "http://", "http://app:0", "http://app:70000", "http://app/?a", "unix:a"];
  for (const url of malformed) assert.throws(() => parseUpstreamUrl(url), /is not an upstream; write http:/, url);
  assert.throws(() => parseUpstreamUrl("http://app/v1"), /must end with "\/"/);
  assert.throws(() => parseUpstreamUrl("http://me:secret@app"), /^Error: an upstream's URL cannot hold a user/);
});

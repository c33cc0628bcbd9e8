import assert from "node:assert/strict";
import { test } from "node:test";
import { site } from "../support/server.ts";
import { errorOf, load } from "../support/settings.ts";

const config = (options) => site({ tls: true, load: "", domain: "a.test", routes: "acme yes", ...options });

test("acme yes alone means Let's Encrypt, tls-alpn-01 and P-256", () => {
  const provider = "https://acme-v02.api.letsencrypt.org/directory";
  assert.deepEqual(load(config()).acme, { provider, challenge: "tls-alpn-01", keyType: "p256", dnsTimeout: 120_000 });
});

for (const [options, reason] of [
  [
    { domain: "*.a.test" },
    /is a wildcard, which only a dns-01 challenge can prove; add acme_dns_server and acme_dns_key/,
  ],
  [{ global: "acme_challenge dns-01\nacme_dns_server ns.test" }, /is proved by dns-01; add acme_dns_key/],
  [{ domain: "*.*.a.test" }, /is a wildcard that no certificate can express/],
  [{ domain: "w*.a.test" }, /is a wildcard that no certificate can express/],
  [{ global: "acme_dns_server ns.test:53" }, /"ns.test:53" is not a DNS name/],
  [{ global: "acme_dns_check ::1 0" }, /is not a whole number from 1 to 65535/],
  [{ global: "acme_dns_alias *.a.test" }, /is not a DNS name/],
  [{ domain: "*" }, /is a wildcard/],
  [{ domain: "192.0.2.1" }, /is an IP address/],
  [{ domain: "[2001:db8::1]" }, /is an IP address/],
  [{ domain: "../a.test" }, /is not a host name/],
  [{ domain: `${"a".repeat(64)}.test` }, /is not a host name/],
  [{ tls: false }, /has no TLS to answer tls-alpn-01 with; add "acme_challenge http-01"/],
  [{ global: "acme_provider http://ca.test/directory" }, /is not an https:\/\/ URL/],
  [{ global: "acme_provider https://me:secret@ca.test/" }, /cannot hold a user name or a password/],
  [{ global: "acme_email mailto:me@a.test" }, /is not one e-mail address/],
]) {
  test(`${Object.entries(options)[0].join(" ")} is refused with its line and the reason`, () => {
    assert.match(errorOf(config(options)), new RegExp(`^kore.conf:\\d+: .*${reason.source}`));
  });
}

import assert from "node:assert/strict";
import { test } from "node:test";
import { clientOf, RateLimiter, REMEMBERED_CLIENTS } from "../../processes/worker/routing/guards/rate-limit.ts";

test("a client gets its burst at once, and then requests at the rate", () => {
  const limiter = RateLimiter.of({ requests: 10, period: 1000, burst: 3 });
  const waits = [0, 0, 0, 0, 40, 100, 100, 9000, 9000, 9000, 9000].map((now) => limiter.take("a", now));
  assert.deepEqual(waits, [0, 0, 0, 100, 60, 0, 100, 0, 0, 0, 100]);
});

test("rounding costs no request of a burst", () => {
  const limiter = RateLimiter.of({ requests: 7, period: 1000, burst: 7 });
  for (const now of [0.1, 12_345.678, 9e9 + 0.3]) {
    assert.equal(Array.from({ length: 8 }, () => limiter.take("a", now)).filter((wait) => wait === 0).length, 7);
  }
});

test("a flood of new clients displaces a quiet one, but not one that keeps trying", () => {
  const limiter = RateLimiter.of({ requests: 1, period: 1000, burst: 1 });
  limiter.take("quiet", 0);
  limiter.take("busy", 0);
  for (let client = 0; client < 2 * REMEMBERED_CLIENTS; client++) {
    limiter.take(String(client), 0);
    if (client % 10_000 === 0) assert.equal(limiter.take("busy", 0), 1000);
  }
  assert.equal(limiter.take("quiet", 0), 0);
});

test("IPv6 clients count by their /64, and mapped IPv4 clients by their address", () => {
  assert.equal(clientOf("2001:db8::1"), clientOf("2001:db8:0:0:a:b:c:d"));
  assert.notEqual(clientOf("2001:db8::1"), clientOf("2001:db8:0:1::1"));
  assert.notEqual(clientOf("2001::1:2:3:4:5"), clientOf("2001::2:3:4:5"));
  assert.equal(clientOf("::ffff:192.0.2.1"), "192.0.2.1");
});

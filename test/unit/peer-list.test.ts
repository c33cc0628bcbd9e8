import assert from "node:assert/strict";
import { test } from "node:test";
import { isPublic, PeerList } from "../../sandbox/peer-list.ts";
import { load, withServer } from "../support/settings.ts";

const read = (lines) => load(withServer(lines));
const listOf = (lines) => new PeerList(read(`outbound_strict yes\n${lines}`).outbound.destinations);

test("an address is public unless it leads to this host, a private network or a tunnel", () => {
  const others = `0.0.0.0 10.1.2.3 100.64.0.1 127.0.0.1 168.63.129.16 169.254.1.1 172.31.255.255 192.0.0.1 192.168.0.1
    198.19.0.1 224.0.0.1 255.255.255.255 :: ::1 ::10.0.0.1 fc00::1 fd00::1 fe80::1 fec0::1 ff02::1 64:ff9b::a00:1
    64:ff9b:1::1 2001::1 2002:a00:1::1`;
  assert.deepEqual(others.split(/\s+/).filter(isPublic), []);
  const ordinary = ["9.255.255.255", "100.128.0.1", "172.32.0.1", "203.0.113.1", "2001:db8::1", "64:ff9b::cb00:7101"];
  assert.deepEqual(ordinary.filter(isPublic), ordinary);
});

test("a wildcard covers the names beneath a domain, on its ports", () => {
  const list = listOf("outbound *.Example.com 443\noutbound *.bücher.test 443\noutbound db.example.com. 5432");
  const hosts = [
    "a.example.com",
    "A.b.example.com.",
    "a.xn--bcher-kva.test",
    "example.com",
    "aexample.com",
    ".example.com",
  ];
  assert.deepEqual(
    hosts.filter((host) => list.mayAllow(host, 443)),
    hosts.slice(0, 3),
  );
  assert.equal(list.mayAllow("a.example.com", 5432), false);
  assert.equal(list.allows("10.0.0.1", 5432, ["db.example.com"]), true);
  assert.equal(list.allows("10.0.0.1", 443, ["db.example.com"]), false);
});

test("a range covers its own addresses, private ones too, and none of the other family", () => {
  const list = listOf("outbound 10.0.0.0/31 80\noutbound ::/0 81\noutbound FD00:0::/8 82");
  assert.deepEqual(
    ["10.0.0.1", "10.0.0.2"].map((address) => list.allows(address, 80)),
    [true, false],
  );
  assert.deepEqual(
    ["::1", "127.0.0.1"].map((address) => list.allows(address, 81)),
    [true, false],
  );
  assert.deepEqual(
    ["fd12::1", "fe80::1"].map((address) => list.allows(address, 82)),
    [true, false],
  );
});

for (const [line, error] of [
  ["outbound *.example.com 443", /kore.conf:1: outbound: wildcards and ranges need "outbound_strict yes"/],
  ["outbound 10.0.0.0/8 443", /need "outbound_strict yes"/],
  ["outbound 10.0.0.0/33 443", /"10.0.0.0\/33" is not a range: its address has only 32 bits/],
  ["outbound example.com/8 443", /write the host alone/],
  ...["*example.com", "a.*.com", "*.*.com", "*.", "10.0.*", "*.0.0.1"].map((host) => [
    `outbound ${host} 1`,
    /is not a wildcard/,
  ]),
]) {
  test(`${line} is refused`, () => assert.throws(() => read(line), error));
}

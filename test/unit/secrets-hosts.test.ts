import assert from "node:assert/strict";
import { once } from "node:events";
import { closeSync } from "node:fs";
import net from "node:net";
import { Duplex } from "node:stream";
import { test } from "node:test";
import tls from "node:tls";
import fc from "fast-check";
import { sendLogTo } from "../../base/log.ts";
import { native } from "../../native/index.ts";
import { Names } from "../../processes/egress/names.ts";
import { isIncomplete, serverNameIn } from "../../processes/egress/secrets/client-hello.ts";
import { MAX_CONNECTIONS, SecretHosts } from "../../processes/egress/secrets/secret-hosts.ts";
import { edits, fuzz, mutate } from "../support/fuzz.ts";
import { listening } from "../support/peers.ts";
import { until } from "../support/wait.ts";

const logged = [];
sendLogTo((_level, message) => logged.push(message));

function secretHosts(port, plainPeers = []) {
  const secrets = [{ name: "KEY", placeholder: "p", hosts: ["a.test", "b.test"].map((host) => ({ host, port })) }];
  return new SecretHosts({ secrets, headers: [], plainPeers }, new Names(), native.createSharedMemory("CA", 4096));
}

function connect(hosts, port, names) {
  const [ours, theirs] = native.socketPair();
  hosts.intercept({ address: "127.0.0.1", port, names })(theirs);
  return new net.Socket({ fd: ours, readable: true, writable: true });
}

function helloFor(servername) {
  return new Promise((write) => tls.connect({ servername, socket: new Duplex({ read() {}, write }) }));
}

test("only connections to a secret's host and port are taken", () => {
  const hosts = secretHosts(443);
  assert.equal(hosts.intercept({ address: "127.0.0.1", port: 444, names: ["a.test"] }), undefined);
  assert.equal(hosts.intercept({ address: "127.0.0.1", port: 443, names: ["c.test"] }), undefined);
});

test("at a shared address, the handshake's name decides, and only a listed host's bytes are relayed", async (t) => {
  const { port } = await listening(
    t,
    net.createServer((socket) => socket.pipe(socket)),
  );
  const names = ["plain.test", "b.test", "a.test"];
  const shared = secretHosts(port, [{ host: "plain.test", port }]);
  for (const [hosts, servername, expected] of [
    [shared, "A.test", "a.test"],
    [shared, "b.test", "b.test"],
    [secretHosts(port), "plain.test", "b.test"],
  ]) {
    const socket = tls.connect({ socket: connect(hosts, port, names), servername, rejectUnauthorized: false });
    await once(socket, "secureConnect");
    assert.equal(socket.getPeerCertificate().subject.CN, expected);
    socket.destroy();
  }
  const hello = await helloFor("plain.test");
  assert.deepEqual(Buffer.concat(await connect(shared, port, names).end(hello).toArray()), hello);
});

test("connections are limited, and closed ones make room", async () => {
  const hosts = secretHosts(443);
  const open = Array.from({ length: MAX_CONNECTIONS }, () => {
    const [ours, theirs] = native.socketPair();
    hosts.intercept({ address: "127.0.0.1", port: 443, names: ["a.test"] })(theirs);
    return ours;
  });
  async function isServed() {
    const socket = tls.connect({
      socket: connect(hosts, 443, ["a.test"]),
      servername: "a.test",
      ca: hosts.certificate,
    });
    const outcome = await once(socket, "secureConnect").then(Boolean, () => false);
    socket.destroy();
    return outcome;
  }
  const wasServed = await isServed();
  for (const fd of open) closeSync(fd);
  assert.equal(wasServed, false);
  assert.ok(logged.some((line) => /1024 to the hosts of secrets are open/.test(line)));
  await until(isServed, "room for a connection");
});

test("a ClientHello is complete with its last byte, and a damaged one gives a name or none", async () => {
  const hello = await helloFor("api.test");
  assert.deepEqual([serverNameIn(hello), serverNameIn(await helloFor(""))], ["api.test", undefined]);
  for (let length = 0; length <= hello.length; length++) {
    assert.equal(isIncomplete(hello.subarray(0, length)), length < hello.length);
  }
  fuzz(
    2000,
    fc.property(
      edits(
        [
          [0, 0],
          [255, 255],
        ],
        8,
      ),
      fc.nat(hello.length),
      (changes, length) => {
        const bytes = mutate(hello.subarray(0, length), changes);
        assert.ok((serverNameIn(bytes) ?? "").length <= bytes.length);
        assert.ok(!isIncomplete(Buffer.concat([bytes, Buffer.alloc(65_540)])));
      },
    ),
  );
});

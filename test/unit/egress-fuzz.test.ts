// Egress reads what a broken-into process sends. No query or connection leaves these tests: the resolver is a stand-in,
// and the socket that is lent is one that cannot be connected.
import assert from "node:assert/strict";
import { once } from "node:events";
import { closeSync, openSync } from "node:fs";
import { isIP, Socket } from "node:net";
import { constants } from "node:os";
import { buffer } from "node:stream/consumers";
import { describe, test } from "node:test";
import fc from "fast-check";
import { native } from "../../native/index.ts";
import { MAX_QUERY, MAX_STREAMS, NameServer } from "../../processes/egress/dns/server.ts";
import { encodeAddress, encodeName, parseQuery, words } from "../../processes/egress/dns/wire.ts";
import { Gateway } from "../../processes/egress/gateway.ts";
import { LIFETIME, MAX_ADDRESSES, MAX_LOOKUPS, MAX_NAMES_OF_ADDRESS, Names } from "../../processes/egress/names.ts";
import { cut, cuts, edits, fuzz, mutate } from "../support/fuzz.ts";
import { until } from "../support/wait.ts";

const { EACCES, EAFNOSUPPORT, EAGAIN, EINVAL, ENOENT, ENOTSOCK } = constants.errno;
const PIECES = [
  ".",
  "..",
  "\0",
  "\\",
  "\n",
  " ",
  "%",
  "\u212a",
  "\xc0\x0c",
  "evil",
  "wild.test",
  "_a._tcp",
  "\x04evil",
];
const LISTED = /^(api\.test\.?|([a-z\d_-]+\.)+wild\.test\.|_[a-z\d-]+\._(tcp|udp)\.api\.test\.)$/;
const peers = [
  { host: "api.test", port: 443 },
  { host: "*.wild.test", port: 443 },
  { host: "198.51.100.0/24", port: 443 },
];

/** Its queries end at `answer`, and are recorded in `asked`. */
function namesWith(answer = async () => "203.0.113.10") {
  const asked = [];
  const find = async (name) => {
    asked.push(name);
    return [{ address: await answer(name), ttl: 1 }];
  };
  const client = new Proxy(
    {},
    { get: (_target, method) => (method === "resolve4" ? find : (name) => find(name).then(() => [])) },
  );
  const names = new Names();
  const ask = names.ask.bind(names);
  return Object.assign(names, { asked, ask: (query) => ask(() => query({ client, lookUp: find })) });
}

function gatewayWith(names, report = () => {}) {
  return new Gateway({ peers, isLearning: false, hasRealUnixSockets: false, writable: [] }, names).handlers(report);
}

function socketAddress(address, port) {
  const parts =
    isIP(address) === 4
      ? [[2, 0], words(port), encodeAddress(address), Buffer.alloc(8)]
      : [[10, 0], words(port), Buffer.alloc(4), encodeAddress(address), Buffer.alloc(4)];
  return Buffer.concat(parts.map((part) => Buffer.from(part)));
}

const queryFor = (name, type = 1) => Buffer.concat([words(7, 0x0100, 1, 0, 0, 0), encodeName(name), words(type, 1)]);
const framed = (message) => Buffer.concat([words(message.length), message]);
const [lent] = native.socketPair();
/** The gateway has tried to connect the socket. */
const TRIED = -EAFNOSUPPORT;

test("whatever is asked, only a listed name is looked up", async () => {
  const requests = fc.constantFrom("0 443 api.test", "4 0 a.wild.test", "6 80 evil.test", "0 0 wild.test.evil.test");
  let total = 0;
  await fuzz(
    3000,
    fc.asyncProperty(requests, edits(PIECES), async (request, changes) => {
      const names = namesWith();
      const { N, P } = gatewayWith(names, ({ host = "socket" }) => assert.match(host, /^[\w.:-]+$/));
      const payload = mutate(Buffer.from(request), changes);
      assert.equal(P(payload), undefined);
      assert.ok([0, -ENOENT].includes((await N(payload)).result));
      for (const name of names.asked) assert.match(name, LISTED);
      total += names.asked.length;
    }),
  );
  assert.ok(total > 100);
});

test("whatever address is sent, only a listed one is connected to", async () => {
  const addresses = fc.constantFrom(
    ...["198.51.100.1", "198.51.101.1", "::ffff:198.51.100.1", "::198.51.100.1", "127.0.0.1"].map((each) =>
      socketAddress(each, 443),
    ),
    Buffer.from("\x01\0/no-such-directory/a.sock\0"),
  );
  const { C } = gatewayWith(namesWith());
  let tried = 0;
  await fuzz(
    3000,
    fc.asyncProperty(
      addresses,
      edits(["\x02\0", "\x0a\0", "\x01\0", "\xff\xff", "/.."], 2),
      async (address, changes) => {
        const payload = mutate(address, changes);
        const { result, socket } = await C(payload, lent);
        if (socket !== undefined) {
          assert.equal(payload.readUInt16BE(2), 53);
          return closeSync(socket);
        }
        if (result !== TRIED) return assert.ok([-EACCES, -EINVAL].includes(result), String(result));
        assert.match(payload.toString("hex"), /^(020001bb|0a0001bb.{8}0{20}ffff)c63364/);
        tried++;
      },
    ),
  );
  assert.ok(tried > 100);
});

test("a request without a socket, or with another kind of descriptor, fails", async () => {
  const { C } = gatewayWith(namesWith());
  const address = socketAddress("198.51.100.1", 443);
  assert.equal((await C(address)).result, -EINVAL);
  assert.equal((await C(address, openSync("/dev/null", "r"))).result, -ENOTSOCK);
});

test("a query that is read is the one that was sent", () =>
  fuzz(
    5000,
    fc.property(edits(PIECES), (changes) => {
      const message = mutate(queryFor("a.Wild.test", 33), changes);
      const query = parseQuery(message);
      if (query?.name === undefined) return;
      const spelt = Buffer.concat([encodeName(query.name), words(query.type, 1)]);
      const lower = (bytes) => bytes.toString("latin1", 0, bytes.length - 4).toLowerCase();
      assert.equal(lower(query.question), lower(spelt));
      assert.deepEqual(message.subarray(12, 12 + spelt.length), query.question);
    }),
  ));

test("whatever arrives on a DNS stream, in whatever pieces, only listed names are asked for", async () => {
  const messages = [
    queryFor("api.test"),
    queryFor("_a._tcp.api.test", 33),
    queryFor("evil.test", 16),
    queryFor("b.wild.test"),
  ];
  let total = 0;
  await fuzz(
    300,
    fc.asyncProperty(edits(PIECES), cuts, async (changes, sizes) => {
      const names = namesWith();
      const { socket } = await gatewayWith(names).C(socketAddress("127.0.0.1", 53), lent);
      const stream = new Socket({ fd: socket }).on("error", () => {}).resume();
      const closed = new Promise((resolve) => stream.on("close", resolve));
      for (const piece of cut(mutate(Buffer.concat(messages.map(framed)), changes), sizes)) {
        stream.write(piece);
        await new Promise(setImmediate);
      }
      stream.end();
      await closed;
      for (const name of names.asked) assert.match(name, LISTED);
      total += names.asked.length;
    }),
  );
  assert.ok(total > 100);
});

describe("bounds", () => {
  function connectTo(server) {
    const [ours, theirs] = native.socketPair();
    server.serve(theirs, () => true);
    return new Socket({ fd: ours }).on("error", () => {});
  }

  test("look-ups beyond the limit fail at once, and there is room again afterwards", async () => {
    const answer = Promise.withResolvers();
    const { N } = gatewayWith(namesWith(() => answer.promise));
    const lookUp = () => N(Buffer.from("0 0 api.test"));
    const waiting = Array.from({ length: MAX_LOOKUPS }, lookUp);
    const excess = lookUp();
    answer.resolve("203.0.113.10");
    assert.equal((await excess).result, -EAGAIN);
    await Promise.all(waiting);
    assert.equal((await lookUp()).text, "203.0.113.10");
  });

  test("the oldest addresses and names are forgotten", () => {
    const names = new Names();
    for (let index = 0; index <= MAX_ADDRESSES; index++)
      names.remember("a.test", [`10.0.${index >> 8}.${index & 255}`]);
    assert.deepEqual([names.of("10.0.0.0"), names.of("10.0.0.1")], [[], ["a.test"]]);
    for (let index = 0; index < 100; index++) names.remember(`${index}.test`, ["10.0.0.1"]);
    assert.deepEqual([names.of("10.0.0.1").length, names.of("10.0.0.1")[0]], [MAX_NAMES_OF_ADDRESS, "99.test"]);
  });

  test("an old address stays allowed only while its name still leads there", async (t) => {
    t.mock.timers.enable({ apis: ["Date"] });
    let address = "203.0.113.10";
    const { C, N } = gatewayWith(namesWith(async () => address));
    const connect = async () => (await C(socketAddress("203.0.113.10", 443), lent)).result;
    await N(Buffer.from("0 0 api.test"));
    t.mock.timers.tick(LIFETIME);
    assert.deepEqual(await Promise.all([connect(), connect()]), [TRIED, TRIED]);
    address = "203.0.113.11";
    assert.equal(await connect(), TRIED);
    t.mock.timers.tick(LIFETIME);
    assert.equal(await connect(), -EACCES);
  });

  test("an oversized query ends its stream before it has arrived", async () => {
    const stream = connectTo(new NameServer(namesWith()));
    stream.write(words(MAX_QUERY + 1));
    assert.equal((await buffer(stream)).length, 0);
  });

  test("a stream whose answers are not read is ended", async () => {
    const stream = connectTo(new NameServer(namesWith())).pause();
    const queries = Buffer.concat(new Array(1000).fill(framed(queryFor(`${"a".repeat(60)}.test`))));
    for (let count = 0; count < 50; count++) stream.write(queries);
    await until(() => stream.destroyed, "the stream to be ended", 10_000);
  });

  test("one stream too many ends the oldest", async () => {
    const server = new NameServer(namesWith());
    const streams = Array.from({ length: MAX_STREAMS + 1 }, () => connectTo(server).resume());
    await until(() => streams[0].destroyed, "the oldest to be ended", 10_000);
    streams[1].write(framed(queryFor("api.test")));
    assert.deepEqual([...(await once(streams[1], "data"))[0].subarray(-4)], [203, 0, 113, 10]);
    for (const stream of streams) stream.destroy();
  });
});

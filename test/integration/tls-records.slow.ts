// TLS records that arrive, or provoke answers, in ways that ordinary clients do not show.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { createCipheriv, createHmac } from "node:crypto";
import { once } from "node:events";
import net from "node:net";
import { duplexPair, Writable } from "node:stream";
import { buffer } from "node:stream/consumers";
import { before, test } from "node:test";
import { setImmediate as nextTurn } from "node:timers/promises";
import tls from "node:tls";
import { RawClient } from "../support/client.ts";
import { needs } from "../support/prerequisites.ts";
import { site, startServer, suiteScope } from "../support/server.ts";
import { until } from "../support/wait.ts";

const post = (body, connection = "keep-alive") =>
  `POST /echo HTTP/1.1\r\nhost: localhost\r\nconnection: ${connection}\r\ncontent-length: ${body.length}\r\n\r\n${body}`;

const scope = suiteScope();
let path;

before(async () => {
  // A Unix socket holds little, and keeps the pieces that it is given apart.
  const config = site({ tls: true, handlers: ["echo"] }).replace("bind 127.0.0.1 0", "bind_unix tls.sock");
  const server = await startServer(scope, { config, app: "export const echo = (req) => req.text();" });
  path = server.path("tls.sock");
});

/** After the handshake, what the client writes comes out of `outer`, and goes nowhere unless the test passes it on. */
async function connectBetween(t, options = {}) {
  const wire = net.connect(path);
  t.after(() => wire.destroy());
  const [inner, outer] = duplexPair();
  const seen = { sent: [], received: [], keylog: "" };
  const forward = (chunk) => seen.sent.push(chunk) && wire.write(chunk);
  outer.on("data", forward);
  wire.on("data", (chunk) => seen.received.push(chunk)).pipe(outer);
  const socket = tls.connect({ socket: inner, servername: "localhost", rejectUnauthorized: false, ...options });
  socket.on("keylog", (line) => (seen.keylog = String(line)));
  await once(socket, "secureConnect");
  const client = new RawClient(socket).send(post("first"));
  await until(() => client.received.endsWith("first"), "the first answer");
  outer.off("data", forward).pause();
  return { client, wire, outer, seen };
}

for (const maxVersion of ["TLSv1.2", "TLSv1.3"]) {
  test(`${maxVersion}: records are read however the socket cuts them`, async (t) => {
    for (const [size, length] of [
      [1, 50],
      [7, 500],
      [8192, 40_000],
      [16_400, 40_000],
      [1e6, 100_000],
    ]) {
      const { client, wire, outer } = await connectBetween(t, { maxVersion });
      const body = "0123456789".repeat(length / 10);
      const writeInPieces = async (chunk) => {
        for (let at = 0; at < chunk.length; at += size) await nextTurn(wire.write(chunk.subarray(at, at + size)));
      };
      outer.pipe(new Writable({ write: (chunk, _encoding, done) => writeInPieces(chunk).then(done) }));
      client.send(post(body) + post("last", "close"));
      await until(() => client.received.endsWith("\r\n\r\nlast"), `the answers to pieces of ${size}`);
      assert.ok(client.received.includes(`\r\n\r\n${body}HTTP/1.1 200`));
    }
  });

  test(`${maxVersion}: a damaged record gets its alert`, async (t) => {
    const { client, wire, outer } = await connectBetween(t, { maxVersion });
    client.send(post("damaged"));
    const [record] = await once(outer.resume(), "data");
    wire.write(record.with(-1, record.at(-1) ^ 1));
    await until(() => client.error, "the alert");
    assert.match(client.error.code, /BAD_RECORD_MAC/);
  });
}

test("a client can update both sides' keys", needs("openssl"), async (t) => {
  const client = spawn("openssl", ["s_client", "-unix", path, "-servername", "localhost", "-msg"]);
  t.after(() => client.kill());
  let output = "";
  for (const stream of [client.stdout, client.stderr]) stream.on("data", (chunk) => (output += chunk));
  client.stdin.write("K\n");
  await until(() => />>> .*KeyUpdate/.test(output), "the update to be sent");
  client.stdin.write(post("under new keys"));
  await until(() => output.includes("\r\n\r\nunder new keys"), "the answer");
  assert.match(output, /<<< .*KeyUpdate/);
});

/** Writes TLS 1.2 records as the client would have, by RFC 5246 §6.3 and RFC 5288. */
function recordWriter({ sent, received, keylog }) {
  const randomOf = ([hello]) => hello.subarray(11, 43);
  const hmac = (...parts) =>
    createHmac("sha256", Buffer.from(keylog.trim().split(" ")[2], "hex"))
      .update(Buffer.concat(parts))
      .digest();
  const seed = Buffer.concat([Buffer.from("key expansion"), randomOf(received), randomOf(sent)]);
  const keys = Buffer.concat([hmac(hmac(seed), seed), hmac(hmac(hmac(seed)), seed)]);
  // Finished and the first request have gone before.
  let count = 2n;
  return (type, content) => {
    const sequence = Buffer.alloc(8);
    sequence.writeBigUInt64BE(count++);
    const header = (length) => Buffer.from([type, 3, 3, length >> 8, length & 0xff]);
    const cipher = createCipheriv(
      "aes-128-gcm",
      keys.subarray(0, 16),
      Buffer.concat([keys.subarray(32, 36), sequence]),
    );
    cipher.setAAD(Buffer.concat([sequence, header(content.length)]));
    const sealed = Buffer.concat([sequence, cipher.update(content), cipher.final(), cipher.getAuthTag()]);
    return Buffer.concat([header(sealed.length), sealed]);
  };
}

test("the alerts for a client that keeps asking to renegotiate, and does not read, do not pile up", async (t) => {
  const [HANDSHAKE, EMPTY_HELLO, ALERT_RECORD, COUNT] = [22, Buffer.from([1, 0, 0, 0]), 31, 60_000];
  const { wire, seen } = await connectBetween(t, { maxVersion: "TLSv1.2", ciphers: "ECDHE-ECDSA-AES128-GCM-SHA256" });
  const write = recordWriter(seen);
  wire.unpipe().removeAllListeners("data").pause();
  wire.end(Buffer.concat(Array.from({ length: COUNT }, () => write(HANDSHAKE, EMPTY_HELLO))));
  await once(wire, "finish");
  const alerts = (await buffer(wire)).length / ALERT_RECORD;
  assert.ok(alerts > 1000 && alerts < COUNT / 2, `${alerts} alerts`);
});

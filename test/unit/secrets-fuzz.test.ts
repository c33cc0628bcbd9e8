import assert from "node:assert/strict";
import { once } from "node:events";
import { Readable } from "node:stream";
import { buffer } from "node:stream/consumers";
import { test } from "node:test";
import tls from "node:tls";
import fc from "fast-check";
import { Receiver, Sender } from "ws";
import { FrameRedactor } from "../../processes/egress/secrets/frames.ts";
import { Redactor, StreamRedactor } from "../../processes/egress/secrets/redactor.ts";
import { cut, cuts, edits, fuzz, mutate } from "../support/fuzz.ts";
import { PLACEHOLDER, startTerminator, VALUE } from "../support/terminator.ts";

const redactor = new Redactor([[VALUE, PLACEHOLDER]]);
const plainPieces = [VALUE, VALUE.slice(0, 9), VALUE.slice(9), " ", "\n", "é", "x".repeat(450)];
const texts = fc.array(fc.constantFrom(...plainPieces), { maxLength: 8 }).map((pieces) => pieces.join(""));

test("however a body is cut, it is redacted as if it had come whole", () => {
  const values = fc.string({ minLength: 8, maxLength: 30 }).filter((value) => value === value.trim());
  const forms = [
    (value) => value,
    encodeURIComponent,
    JSON.stringify,
    btoa,
    (value) => btoa(`a${value}b`),
    () => "word ",
  ];
  fuzz(
    500,
    fc.property(values, fc.array(fc.constantFrom(...forms)), cuts, (value, chosen, sizes) => {
      const own = new Redactor([[value, PLACEHOLDER]]);
      const text = chosen.map((form) => form(value)).join("");
      const stream = new StreamRedactor({ redactor: own });
      const pieces = [...cut(Buffer.from(text), sizes)].map((piece) => stream.next(piece));
      const output = `${Buffer.concat([...pieces, stream.next(Buffer.alloc(0), true)])}`;
      assert.equal(output, own.whole(text));
      assert.ok(!output.includes(value));
    }),
  );
});

function framesOf(messages, sizes) {
  const frames = messages.flatMap((text) => {
    const parts = [...cut(Buffer.from(text), sizes), Buffer.alloc(0)];
    return parts.flatMap((part, index) =>
      Sender.frame(part, { opcode: index ? 0 : 1, fin: index === parts.length - 1 }),
    );
  });
  return Buffer.concat(frames);
}

/** The messages that the ws package reads from what the redactor makes of the bytes, up to any fault. */
async function messagesAfter(bytes, sizes) {
  const output = await buffer(Readable.from(cut(bytes, sizes)).pipe(new FrameRedactor({ redactor }))).catch((error) => {
    assert.match(error.message, /WebSocket frame$/);
    return Buffer.alloc(0);
  });
  const messages = [];
  const receiver = new Receiver({ skipUTF8Validation: true }).on("message", (data) => messages.push(`${data}`));
  await new Promise((resolve) => receiver.on("error", resolve).end(output, resolve));
  return messages;
}

test("WebSocket messages arrive redacted and otherwise whole, however they are framed", () =>
  fuzz(
    200,
    fc.asyncProperty(fc.array(texts, { maxLength: 3 }), cuts, cuts, async (messages, frames, reads) => {
      const expected = messages.map((text) => text.replaceAll(VALUE, PLACEHOLDER));
      assert.deepEqual(await messagesAfter(framesOf(messages, frames), reads), expected);
    }),
  ));

test("long frames keep their length", async () => {
  const messages = [125, 126, 65_535, 65_536].map((length) => " ".repeat(length));
  assert.deepEqual(await messagesAfter(framesOf(messages, [1 << 20]), [1 << 20]), messages);
});

test("damaged WebSocket frames end the stream or are redacted", () =>
  fuzz(
    500,
    fc.asyncProperty(edits([[0x89, 0], [0x7f], [0x7e], [0xc1], [0x80, 0]]), cuts, async (changes, sizes) => {
      const messages = await messagesAfter(mutate(framesOf([VALUE, `a ${VALUE}`], [20]), changes), sizes);
      assert.ok(messages.every((text) => !text.includes(VALUE)));
    }),
  ));

test("whatever the app sends, the value reaches only a credential header for the host, and never comes back", async (t) => {
  const rig = await startTerminator(t);
  rig.answer = (req, res) => res.end(JSON.stringify(req.rawHeaders));
  const host = `host: ${rig.authority}\r\n`;
  const original = Buffer.from(
    `POST /${PLACEHOLDER} HTTP/1.1\r\n${host}authorization: ${PLACEHOLDER}\r\nx-note: ${PLACEHOLDER}\r\n` +
      `transfer-encoding: chunked\r\n\r\n33\r\n${PLACEHOLDER}\r\n0\r\nauthorization: ${PLACEHOLDER}\r\n\r\n` +
      `PUT / HTTP/1.1\r\n${host}x-api-key: ${PLACEHOLDER}\r\ncontent-length: 2\r\nconnection: close\r\n\r\nab`,
  );
  const lines = ["host: b", "content-length: 9", "connection: host", "connection: upgrade\r\nupgrade: websocket"];
  const pieces = ["\r\n", "\n", " ", ":", "\0", "é", PLACEHOLDER, ...lines.map((line) => `\r\n${line}\r\n`)];
  await fuzz(
    200,
    fc.asyncProperty(edits(pieces, 2), cuts, async (changes, sizes) => {
      const socket = tls.connect(rig.client).setNoDelay();
      let answer = "";
      socket.on("data", (piece) => (answer += piece)).on("error", () => {});
      const closed = new Promise((resolve) => socket.on("close", resolve));
      await once(socket, "secureConnect");
      for (const piece of cut(mutate(original, changes), sizes)) socket.write(piece);
      // A request that has been cut short is never answered.
      socket.setTimeout(100, () => socket.destroy());
      await closed;
      assert.ok(!answer.includes(VALUE));
      for (const { url, body, headers } of rig.seen) {
        assert.equal(headers.host.toLowerCase(), rig.authority);
        assert.ok(!JSON.stringify([url, body, { ...headers, authorization: "", "x-api-key": "" }]).includes(VALUE));
      }
    }),
  );
  assert.ok(rig.seen.some(({ headers }) => headers.authorization === VALUE));
});

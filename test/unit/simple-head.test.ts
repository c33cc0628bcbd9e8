import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { RequestParser } from "../../processes/worker/transport/http1/parser.compat.ts";
import { SimpleHead } from "../../processes/worker/transport/http1/simple-head.ts";

const fieldsOf = ({ method, target, version, rawHeaders, keepAlive, upgrade }) => ({
  method,
  target,
  version,
  rawHeaders,
  keepAlive,
  upgrade,
});

function readByLlhttp(bytes) {
  const events = [];
  const listener = {
    onMessageBegin() {},
    onHead: (head) => events.push(fieldsOf(head)),
    onBody: () => events.push("body"),
    onMessageEnd: () => events.push("end"),
  };
  const parser = RequestParser.acquire(listener, 16_384);
  events.push(parser.parse(bytes));
  parser.release();
  return events;
}

test("whatever is read as a simple head, llhttp reads as the same whole request", () => {
  const name = fc.oneof(
    fc.stringMatching(/^[\w!#$%&'*+.^`|~-]{1,8}$/),
    fc.mixedCase(
      fc.constantFrom(
        "host",
        "connection",
        "proxy-connection",
        "content-length",
        "transfer-encoding",
        "upgrade",
        "accept",
      ),
    ),
  );
  const value = fc.oneof(
    fc.stringMatching(/^[\t -~]{0,12}$/),
    fc.constantFrom(" keep-alive", " Keep-Alive", " keep-alive, close", " close", " 1", " chunked"),
  );
  const request = fc
    .tuple(
      fc.constantFrom("GET", "HEAD"),
      fc.stringMatching(/^[!-~]{0,12}$/),
      fc.array(fc.tuple(name, value), { maxLength: 4 }),
    )
    .map(
      ([method, path, fields]) =>
        `${method} /${path} HTTP/1.1\r\nHost: a\r\n${fields.map((field) => `${field.join(":")}\r\n`).join("")}\r\n`,
    );
  const damage = fc.array(fc.tuple(fc.nat(), fc.oneof(fc.nat(255), fc.constantFrom(9, 10, 13, 32, 58))), {
    maxLength: 1,
  });

  let recognised = 0;
  const property = fc.property(request, damage, (text, changes) => {
    const bytes = Buffer.from(text, "latin1");
    for (const [position, byte] of changes) bytes[position % bytes.length] = byte;
    const head = SimpleHead.read(bytes);
    if (!head) return;
    recognised++;
    assert.deepEqual(readByLlhttp(bytes), [fieldsOf(head), "end", bytes.length]);
    assert.deepEqual(
      head.rawHeaders.filter((_, index, all) => index % 2 === 1 && all[index - 1].toLowerCase() === "host"),
      [head.host],
    );
  });
  fc.assert(property, { seed: 9112, numRuns: 10_000 });
  assert.ok(recognised > 1000, `only ${recognised} were simple`);
});

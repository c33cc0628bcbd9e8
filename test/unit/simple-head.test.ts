import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { headerIn } from "../../processes/worker/core/headers.ts";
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
    onBody: (chunk) => events.push((events.length > 1 ? events.pop() : "") + chunk.toString("latin1")),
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
        "cookie",
      ),
    ),
  );
  const value = fc.oneof(
    fc.stringMatching(/^[\t -~]{0,12}$/),
    fc.constantFrom(" keep-alive", " Keep-Alive", " keep-alive, close", " close", " Close", " 1", " chunked"),
  );
  const request = fc
    .tuple(
      fc.constantFrom("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE"),
      fc.stringMatching(/^[!-~]{0,12}$/),
      fc.array(fc.tuple(name, value), { maxLength: 4 }),
      fc.constantFrom("", "", "a", "\xff\0\r\n", "GET / HTTP/1.1\r\nHost: b\r\n\r\n"),
      fc.nat(4),
      fc.oneof(fc.constant(null), fc.nat(5)),
      // Where a length goes, and by how much it is wrong.
      fc.array(fc.tuple(fc.nat(5), fc.constantFrom(0, 0, 0, 1, -1)), { maxLength: 2 }),
    )
    .map(([method, path, others, body, hostAt, closeAt, lengths]) => {
      const fields = others.toSpliced(hostAt, 0, ["Host", " a"]);
      if (closeAt !== null) fields.splice(closeAt, 0, ["Connection", " close"]);
      for (const [at, error] of lengths) fields.splice(at, 0, ["Content-Length", ` ${body.length + error}`]);
      return `${method} /${path} HTTP/1.1\r\n${fields.map((field) => `${field.join(":")}\r\n`).join("")}\r\n${body}`;
    });
  const damage = fc.array(fc.tuple(fc.nat(), fc.oneof(fc.nat(255), fc.constantFrom(9, 10, 13, 32, 58))), {
    maxLength: 1,
  });

  let recognised = 0;
  let withBody = 0;
  const property = fc.property(request, damage, (text, changes) => {
    const bytes = Buffer.from(text, "latin1");
    for (const [position, byte] of changes) bytes[position % bytes.length] = byte;
    // In the pump's buffer, other connections' bytes lie on both sides, and may look like the missing end.
    const input = Buffer.concat([Buffer.from("GET "), bytes, Buffer.from("\r\n\r\n")]);
    const read = (cut = 0) => SimpleHead.read(input, 4, 4 + bytes.length - cut);
    const head = read();
    if (!head) return;
    recognised++;
    if (head.body) withBody++;
    assert.deepEqual(readByLlhttp(bytes), [fieldsOf(head), ...(head.body ? [head.body] : []), "end", bytes.length]);

    for (let cut = 1; cut <= bytes.length; cut++) assert.equal(read(cut), undefined);

    const unsplit = read();
    const lines = bytes.toString("latin1").toLowerCase().split("\r\n");
    // Whatever stands before any colon, which is more than the names.
    const names = lines.flatMap((line) => [...line.matchAll(/:/g)].map(({ index }) => line.slice(0, index)));
    for (const name of ["", "absent", ...names]) assert.equal(unsplit.header(name), headerIn(head.rawHeaders, name));
  });
  fc.assert(property, { seed: 9112, numRuns: 20_000 });
  assert.ok(recognised > 1000 && withBody > 300, `only ${recognised} were simple, and ${withBody} had a body`);
});

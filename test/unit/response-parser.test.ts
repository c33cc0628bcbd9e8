import assert from "node:assert/strict";
import { validateHeaderName, validateHeaderValue } from "node:http";
import { test } from "node:test";
import fc from "fast-check";
import { ResponseParser } from "../../processes/worker/transport/http1/response-parser.compat.ts";
import { SimpleResponseReader } from "../../processes/worker/transport/http1/simple-response.ts";
import { cut, cuts, edits, fuzz, mutate } from "../support/fuzz.ts";

const LLHTTP_ONLY = { read: () => undefined };
const bytesOf = (text) => Buffer.from(text, "latin1");

/** What a proxy would make of the pieces. It stops reading where a connection does. */
function reading(pieces, { method = "GET", simple } = {}) {
  const seen = { heads: [], body: "" };
  const onHead = ({ text, ...head }) => seen.heads.push(head);
  const onBody = (chunk) => {
    seen.body += chunk.toString("latin1");
  };
  const parser = new ResponseParser({ onHead, onBody }, simple);
  parser.expect(method);
  try {
    for (const piece of pieces) if (parser.state === "head" || parser.state === "body") parser.parse(piece);
    return { ...seen, state: parser.state, trailers: parser.trailers, isUnframed: parser.endsWithConnection };
  } catch (error) {
    return { ...seen, state: "refused", reason: error.message };
  } finally {
    parser.close();
  }
}

const FIELDS = [
  "Content-Length: 5",
  "content-length: 05",
  "content-length:5",
  "Content-Length: 0",
  "Transfer-Encoding: chunked",
  "Connection: keep-alive",
  "connection: close",
  "Connection: x-hop",
  "Proxy-Connection: close",
  "Upgrade: h2",
  "Keep-Alive: timeout=5",
  "X-Hop: \t spaced \t",
  "x-empty:",
  "Set-Cookie: a=1",
  "x-word: Gepr\xfcft\xa0",
  `x-long: ${"a".repeat(1100)}`,
];
const PIECES = ["\r\n", "\n", "\r", " ", "\t", ":", "\0", "\x7f", "-", "+", "0", "\r\n\r\n", "content-length: 1\r\n"];
const responses = fc
  .record({
    status: fc.constantFrom(
      "200 OK",
      "200 ",
      "204 No",
      "205 Reset",
      "304 Same",
      "404 Not Found",
      "103 Hints",
      "101 Go",
    ),
    isSized: fc.boolean(),
    fields: fc.array(fc.constantFrom(...FIELDS), { maxLength: 4 }),
    body: fc.constantFrom(
      "",
      "hel",
      "hello",
      "hello\r\n",
      "5\r\nhello\r\n0\r\nx-sum: 1\r\n\r\n",
      "helloHTTP/1.1 200 OK",
    ),
    changes: fc.oneof(fc.constant([]), edits(PIECES, 2)),
  })
  .map(({ status, isSized, fields, body, changes }) => {
    const lines = [`HTTP/1.1 ${status}`, ...fields, ...(isSized ? ["content-length: 5"] : []), "", body];
    return mutate(bytesOf(lines.join("\r\n")), changes);
  });
const methods = fc.constantFrom("GET", "GET", "HEAD");

test("a simple response is read as llhttp reads it, also when its head repeats", () => {
  const reader = new SimpleResponseReader();
  let simpleOnes = 0;
  fuzz(
    6000,
    fc.property(responses, methods, fc.nat(8), (bytes, method, tail) => {
      const pieces = [bytes.subarray(0, bytes.length - tail), bytes.subarray(bytes.length - tail)];
      const general = reading(pieces, { method, simple: LLHTTP_ONLY });
      for (let round = 0; round < 2; round++) {
        const fast = reading(pieces, { method, simple: reader });
        // llhttp passes over line breaks after a response, where the other way gives the connection up.
        const isStricter =
          fast.state === "surplus" &&
          general.state === "whole" &&
          /[\r\n]$/.test(pieces.find((piece) => /[\r\n]$/.test(piece)));
        assert.deepEqual(isStricter ? { ...fast, state: "whole" } : fast, general);
      }
      if (reader.read(pieces[0])) simpleOnes++;
    }),
  );
  assert.ok(simpleOnes > 200, `only ${simpleOnes} were simple`);
});

test("however a response is cut it is read the same, and nothing that is accepted can split a header or outgrow its length", () => {
  fuzz(
    6000,
    fc.property(responses, methods, cuts, (bytes, method, sizes) => {
      const [whole, pieces] = [reading([bytes], { method }), reading(cut(bytes, sizes), { method })];
      const outcome = ({ heads, body, trailers, state }) => [heads, body, trailers, state.replace("surplus", "whole")];
      assert.deepEqual(outcome(pieces), outcome(whole));
      for (const fields of [...whole.heads.map((head) => head.fields), whole.trailers ?? []]) {
        for (let index = 0; index < fields.length; index += 2) {
          validateHeaderName(fields[index]);
          validateHeaderValue(fields[index], fields[index + 1]);
        }
      }
      assert.ok(whole.body.length <= (whole.heads.at(-1)?.length ?? Number.POSITIVE_INFINITY));
    }),
  );
});

test("a response whose framing could be read in two ways is refused", () => {
  for (const rest of [
    "1.1 200 OK\r\ncontent-length: 1\r\ncontent-length: 1",
    "1.1 200 OK\r\ncontent-length: 1, 1",
    "1.1 200 OK\r\ncontent-length: +1",
    "1.1 200 OK\r\ncontent-length : 1",
    "1.1 200 OK\r\ncontent-length: 9007199254740993",
    "1.1 200 OK\r\ncontent-length: 1\r\ntransfer-encoding: chunked",
    "1.1 200 OK\r\ntransfer-encoding: chunked\r\ncontent-length: 1",
    "1.1 200 OK\r\ntransfer-encoding: chunked\r\ntransfer-encoding: chunked",
    "1.1 200 OK\r\ntransfer-encoding: identity",
    "1.0 200 OK\r\ntransfer-encoding: chunked",
    "1.1 200 OK\ncontent-length: 1",
    "1.1 200 OK\r\nx: a\r\n folded\r\ncontent-length: 1",
    "1.1 200 OK\r\nx: a\rb\r\ncontent-length: 1",
    `1.1 200 OK\r\nx: ${"a".repeat(64 * 1024)}\r\ncontent-length: 1`,
    "1.1 099 Low",
    "1.1 600 High",
    "1.1 101 Switching",
    "2.0 200 OK",
  ]) {
    const { state, heads } = reading([bytesOf(`HTTP/${rest}\r\n\r\n`)]);
    assert.deepEqual([state, heads], ["refused", []], JSON.stringify(rest.slice(0, 80)));
  }
});

test("a second response to one request is never passed on", () => {
  const sized = "HTTP/1.1 200 OK\r\ncontent-length: 3\r\n\r\n";
  for (const simple of [undefined, LLHTTP_ONLY]) {
    const { heads, body, state } = reading([bytesOf(`${sized}one${sized}two`)], { simple });
    assert.deepEqual([heads.length, body, state], [1, "one", "surplus"]);
  }
});

import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { RequestParser } from "../../processes/worker/transport/http1/parser.compat.ts";

/** The requests that are read from `wire` when it arrives in pieces, and the error that ends them. */
function read(wire, cuts = []) {
  const requests = [];
  const listener = {
    onMessageBegin() {},
    onHead: ({ method, target }) => requests.push({ method, target, body: "" }),
    onBody: (chunk) => (requests.at(-1).body += chunk.toString("latin1")),
    onMessageEnd: () => (requests.at(-1).isWhole = true),
  };
  const parser = RequestParser.acquire(listener, 16_384);
  const points = [0, ...cuts.map((cut) => cut % wire.length).sort((a, b) => a - b), wire.length];
  let error;
  for (let index = 1; index < points.length && !error; index++) {
    const piece = Buffer.from(wire.slice(points[index - 1], points[index]), "latin1");
    const result = parser.parse(piece);
    if (result !== piece.length) error = result.code ?? `stopped at ${result}`;
  }
  parser.release();
  return { requests, error };
}

const method = fc.oneof(
  fc.constantFrom("GET", "POST", "QUERY", "BAN", "VERSION-CONTROL", "GETS", "GE", "get", "PLAY", "SOURCE", "CONNECTS"),
  fc.stringMatching(/^[\w!#$%&'*+.^`|~-]{1,20}$/),
);
const content = fc
  .array(fc.constantFrom("\r\n", "\r\n\r\n", "\n", "0", "UN", " ", "BAN / HTTP/1.1\r\nhost: a\r\n\r\n"), {
    maxLength: 5,
  })
  .map((pieces) => pieces.join(""));
const chunked = (pieces) => pieces.map((piece) => piece && `${piece.length.toString(16)}\r\n${piece}\r\n`).join("");
const framing = fc.oneof(
  fc.constant({ body: "", text: "\r\n" }),
  content.map((body) => ({ body, text: `Content-Length: ${body.length}\r\n\r\n${body}` })),
  fc.tuple(fc.array(content, { maxLength: 3 }), fc.constantFrom("", "x-sum: 1\r\n")).map(([pieces, trailer]) => ({
    body: pieces.join(""),
    text: `Transfer-Encoding: chunked\r\n\r\n${chunked(pieces)}0\r\n${trailer}\r\n`,
  })),
);
const pipeline = fc.array(fc.record({ method, framing, gap: fc.constantFrom("", "", "\r\n") }), {
  minLength: 1,
  maxLength: 5,
});
const wireOf = (requests) =>
  requests
    .map(({ method, framing, gap }, index) => `${gap}${method} /${index} HTTP/1.1\r\nhost: a\r\n${framing.text}`)
    .join("");

test("pipelined requests keep their methods and bodies, whatever the token and wherever the input is split", () => {
  const property = fc.property(pipeline, fc.array(fc.nat(), { maxLength: 40 }), (sent, cuts) => {
    const requests = sent.map(({ method, framing: { body } }, index) => ({
      method,
      target: `/${index}`,
      body,
      isWhole: true,
    }));
    assert.deepEqual(read(wireOf(sent), cuts), { requests, error: undefined });
  });
  fc.assert(property, { seed: 9110, numRuns: 3000 });
});

test("bad framing is refused alike, whatever the method", () => {
  for (const rest of [
    " / HTTP/1.1\r\ncontent-length: 1\r\ntransfer-encoding: chunked\r\n\r\n0\r\n\r\n",
    " / HTTP/1.1\r\ncontent-length: 1\r\ncontent-length: 2\r\n\r\nab",
    " / HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\n1\na\r\n0\r\n\r\n",
    " / HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\n0\r\n\n",
    " / HTTP/1.1\nhost: a\n\n",
    " / HTTP/1.1\r\nhost : a\r\n\r\n",
    " / HTTP/1.1\r\n\n",
    "\t/ HTTP/1.1\r\n\r\n",
    "\r\n / HTTP/1.1\r\n\r\n",
    "\0 / HTTP/1.1\r\n\r\n",
    "\xc9 / HTTP/1.1\r\n\r\n",
  ]) {
    const [usual, other] = ["POST", "BAN"].map((name) => read(`${name}${rest}GET /behind HTTP/1.1\r\n\r\n`));
    assert.match(usual.error, /^HPE_/, JSON.stringify(rest));
    assert.equal(other.error, usual.error);
    assert.ok(!other.requests.some(({ isWhole }) => isWhole));
  }
  assert.equal(read(" / HTTP/1.1\r\n\r\n").error, "HPE_INVALID_METHOD");
});

test("reading stops behind a request to upgrade", () => {
  const request = "BAN / HTTP/1.1\r\nconnection: upgrade\r\nupgrade: x\r\n\r\n";
  for (const next of ["\r\nraw", "GET / HTTP/1.1\r\n\r\n"]) {
    assert.equal(read(request + next).error, `stopped at ${request.length}`);
  }
});

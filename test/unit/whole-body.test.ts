import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { IncomingBody } from "../../processes/worker/core/incoming-body.ts";
import { RequestBody, wholeBodyOf } from "../../processes/worker/request/body/request-body.ts";

const source = { wanted() {}, full() {}, failed() {} };

function exchangeWith(bytes, { type = undefined, bodyDiskOffload = 0, isStream = false, isText = false } = {}) {
  const body = new IncomingBody(source, bytes.length, 1000);
  if (isStream) assert.ok(body.stream);
  body.receive(isText ? Buffer.from(bytes).toString("latin1") : Buffer.from(bytes));
  body.complete();
  return { body, service: { http: { bodyDiskOffload } }, header: () => type };
}

const joined = async (chunks) => Buffer.concat(await Array.fromAsync(chunks));
const READS = {
  bytes: (body) => body.bytes(),
  text: (body) => body.text(),
  json: (body) => body.json(),
  sha256: (body) => body.sha256(),
  stream: (body) => joined(body.stream()),
};

/** Reads as a guard would, and then as the endpoint: a handler, with stream_body or not, or a proxy. */
async function outcomes(exchange, guard, endpoint, later) {
  const body = new RequestBody(exchange, { whenOver() {} });
  const results = [];
  const read = async (names) => {
    for (const name of names) results.push(await READS[name](body).catch(({ status, message }) => [status, message]));
  };
  await read(guard);
  await body.restore();
  body.isStreamed = endpoint === "streamed";
  if (endpoint === "proxy") results.push(await joined(exchange.body));
  await read(later);
  return results;
}

test("a body that is held whole reads as one that came through a stream", async () => {
  const text = fc.oneof(fc.json({ maxDepth: 1 }), fc.constantFrom('\ufeff"é"', "{"));
  const bytes = fc.oneof(
    fc.uint8Array({ minLength: 1 }),
    fc.tuple(text, fc.constantFrom("utf8", "latin1", "utf16le")).map(([each, encoding]) => Buffer.from(each, encoding)),
  );
  const type = fc.constantFrom(undefined, "text/plain; charset=latin1", "application/json; charset=utf-16le");
  const reads = fc.array(fc.constantFrom(...Object.keys(READS)), { maxLength: 3 });
  const endpoint = fc.constantFrom("handler", "streamed", "proxy");
  const property = fc.asyncProperty(
    bytes,
    type,
    fc.boolean(),
    reads,
    endpoint,
    reads,
    async (bytes, type, isText, ...steps) => {
      const held = exchangeWith(bytes, { type, isText });
      const streamed = exchangeWith(bytes, { type, isStream: true });
      assert.ok(wholeBodyOf(held) && !wholeBodyOf(streamed));
      assert.deepEqual(await outcomes(held, ...steps), await outcomes(streamed, ...steps));
    },
  );
  await fc.assert(property, { seed: 8259, numRuns: 1000 });
});

test("the bytes of a body that is held as text have memory of their own", () => {
  const { bytes } = wholeBodyOf(exchangeWith("hi", { isText: true }));
  assert.equal(Buffer.from(bytes.buffer).toString(), "hi");
});

test("a body over http_body_disk_offload is not kept in memory", () => {
  const kept = [3, 4].map((bodyDiskOffload) =>
    wholeBodyOf(exchangeWith("four", { bodyDiskOffload }))?.bytes.toString(),
  );
  assert.deepEqual(kept, [undefined, "four"]);
});

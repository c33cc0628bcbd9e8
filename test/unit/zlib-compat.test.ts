import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { test } from "node:test";
import zlib from "node:zlib";
import { compressSync } from "../../processes/worker/core/zlib.compat.ts";

const { constants } = zlib;

test("a stream's handle compresses synchronously, over many calls and many output buffers", () => {
  const codecs = [
    [zlib.createGzip(), zlib.gunzipSync, constants.Z_FINISH],
    [zlib.createBrotliCompress(), zlib.brotliDecompressSync, constants.BROTLI_OPERATION_FINISH],
    [zlib.createZstdCompress(), zlib.zstdDecompressSync, constants.ZSTD_e_end],
  ];
  const input = randomBytes(300_000);
  for (const [stream, decode, finish] of codecs) {
    const output = [];
    compressSync(stream, input.subarray(0, 200_000), 0, (bytes) => output.push(Buffer.from(bytes)));
    compressSync(stream, input.subarray(200_000), finish, (bytes) => output.push(Buffer.from(bytes)));
    assert.ok(decode(Buffer.concat(output)).equals(input));
  }
});

test("a failure is thrown", () => {
  const stream = zlib.createGunzip().on("error", () => {});
  assert.throws(() => compressSync(stream, Buffer.from("not gzip"), constants.Z_FINISH, () => {}), /header/);
});

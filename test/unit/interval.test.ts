import assert from "node:assert/strict";
import { test } from "node:test";
import { parseInterval } from "../../processes/worker/runtime/pgsql/interval.ts";

// Only PostgreSQL 17 and later have these, so the tests with a real server leave them out.
test("an infinite interval is a number", () => {
  assert.equal(parseInterval("infinity", assert.fail), Infinity);
  assert.equal(parseInterval("-infinity", assert.fail), -Infinity);
});

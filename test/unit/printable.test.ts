import assert from "node:assert/strict";
import { test } from "node:test";
import { printable, printableJson, printableLines } from "../../base/printable.ts";

const hostile = "\x1b\x7f\x85\x9b\u061c\u200b\u200f\u2028\u2029\u202e\u2066\ufeff\u{e0041}";
const harmless = "é 日本 עברית می\u200cروم 👩\u200d💻";

test("controls and invisible characters are spelt out, and text in any script is kept", () => {
  assert.match(printable(hostile), /^(\\x\w\w|\\u\{\w+\}){13}$/);
  assert.equal(printable(harmless), harmless);
  assert.equal(printableLines("a\r\nb"), "a\\x0d\n    b");
});

test("JSON holds none of them raw, and means the same", () => {
  const value = { [hostile]: `\\${hostile}` };
  const json = printableJson(JSON.stringify(value, undefined, 2));
  assert.match(json, /^[\n -~]+$/);
  assert.deepEqual(JSON.parse(json), value);
});

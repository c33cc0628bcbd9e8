import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { findJson, parseJson } from "../../api/json.ts";

const document = parseJson(`{"a": {"b": [{"c": "\\u00e9"}, [1.5, true, null]]}, "x/y[0]": 7, "0": "zero"}`);
const failure = (code, message) => ({ name: "JsonError", status: 400, code, ...(message && { message }) });

test("a value of each type is found by its path", () => {
  assert.equal(findJson(document, "a/b[0]/c", "string"), "é");
  assert.equal(findJson(document, "a/b[1][0]", "number"), 1.5);
  assert.equal(findJson(document, "a/b[1][1]", "boolean"), true);
  assert.equal(findJson(document, "a/b[1][2]", "null"), null);
  assert.equal(findJson(document, "0", "string"), "zero");
  assert.equal(findJson(document, ["x/y[0]"], "integer"), 7);
  assert.equal(findJson(document, "", "object"), document);
  assert.deepEqual(findJson(findJson(document, "a/b", "array"), "[0]", "object"), { c: "é" });
});

test("what is absent and what is of another type are different errors, which name the place", () => {
  const find = (path, type) => () => findJson(document, path, type);
  assert.throws(find("a/b[2]/c", "string"), failure("not-found", 'the JSON value "a/b[2]/c" is missing'));
  assert.throws(find("a/b[0]/c", "number"), failure("wrong-type", 'the JSON value "a/b[0]/c" must be a number'));
  assert.throws(find("a/b/length", "number"), failure("wrong-type", 'the JSON value "a/b" must be an object'));
  assert.throws(find("[0]", "string"), failure("wrong-type", "the JSON value must be an array"));
  assert.throws(find("a/b[1][2]", "object"), failure("wrong-type"));
  for (const inherited of ["__proto__", "constructor"]) assert.throws(find(inherited, "object"), failure("not-found"));
});

test("a default stands in for an absent value only", () => {
  assert.equal(findJson(document, "q/r", "string", { default: undefined }), undefined);
  assert.equal(findJson(undefined, "q", "integer", { default: 3 }), 3);
  assert.throws(() => findJson(document, "a", "string", { default: "" }), failure("wrong-type"));
});

test("a bad path or type is the programmer's error", () => {
  for (const path of ["/a", "a//b", "a[", "a[-1]", "a[0]b"]) {
    assert.throws(() => findJson(document, path, "string"), { name: "TypeError", message: /is not a path/ });
  }
  assert.throws(() => findJson(document, "a", "toString"), /"toString" is not one of object, array/);
});

test("every 64-bit integer is exact", () => {
  const isExact = (type) => (value) => findJson(parseJson(`[${value}]`), "[0]", type) === value;
  fc.assert(fc.property(fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n), isExact("int64")));
  fc.assert(fc.property(fc.bigInt(0n, 2n ** 64n - 1n), isExact("uint64")));
  const values = parseJson('[9007199254740991, 9007199254740992, "9007199254740993", 0.12345678901234568]');
  assert.deepEqual(values, [2 ** 53 - 1, 2n ** 53n, "9007199254740993", 0.12345678901234568]);
});

test("an integer that is out of range, or was rounded, is of the wrong type", () => {
  for (const [text, type] of [
    ["9223372036854775808", "int64"],
    ["-9223372036854775809", "int64"],
    ["18446744073709551616", "uint64"],
    ["-1", "uint64"],
    ["9007199254740992", "integer"],
    ["9007199254740993.0", "int64"],
    ["1.5", "integer"],
    ["1e999", "number"],
    ["9".repeat(100_000), "uint64"],
  ]) {
    assert.throws(() => findJson(parseJson(text), "", type), failure("wrong-type"), text.slice(0, 30));
  }
  assert.throws(() => findJson(JSON.parse("9007199254740993"), "", "int64"), failure("wrong-type"));
});

test("text that is not JSON, not UTF-8 or too deep is malformed", () => {
  const deep = `${"[".repeat(100_000)}9007199254740993${"]".repeat(100_000)}`;
  for (const source of ["", "{", Buffer.from([0x22, 0xff, 0x22]), deep]) {
    assert.throws(() => parseJson(source), failure("malformed"));
  }
  assert.throws(() => parseJson(Promise.resolve("1")), TypeError);
});

test("JSON may be 1,000 levels deep, and brackets in strings do not count", () => {
  const nested = (depth, core) => `${'{"a":['.repeat(depth / 2)}${core}${"]}".repeat(depth / 2)}`;
  const strings = JSON.stringify(['"[{'.repeat(2000), "\\", "[".repeat(2000)]).slice(1, -1);
  for (const text of [nested(1000, strings), nested(1000, "9007199254740993"), `[${"[],".repeat(2000)}0]`]) {
    assert.equal(typeof parseJson(text), "object");
  }
  for (const core of ["[]", `${strings},{}`, `"${"]".repeat(9)}",[]`]) {
    assert.throws(() => parseJson(nested(1000, core)), /nested more than 1000 levels/);
  }
});

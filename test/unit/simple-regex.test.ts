import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { generalRegex, setOf } from "../../settings/regex.ts";
import { simpleRegex } from "../../settings/simple-regex.ts";

test("the usual routes are matched without the general engine", () => {
  for (const [pattern, path, captures] of [
    ["^/users/([^/]+)$", "/users/7", ["7"]],
    ["^/([a-z]{2})/posts/([0-9]+)\\.json$", "/en/posts/12.json", ["en", "12"]],
    ["^/old/(.*)$", "/old/a/b", ["a/b"]],
    ["^/api/", "/api/a", []],
  ]) {
    assert.deepEqual(simpleRegex(pattern, setOf, undefined).captures(path), captures);
  }
});

test("a simple pattern matches and captures as the general engine does", () => {
  const atom = fc.constantFrom(..."a b / 1 . é [^/] [ab] [0-9] [[:alpha:]] \\w \\S \\. \\$ \\(".split(" "));
  const count = fc.constantFrom("", "", "", "", "+", "*", "?", "{2}", "{1,2}", "{0}", "+?");
  const { row } = fc.letrec((tie) => ({
    term: fc.oneof(
      { maxDepth: 2 },
      { weight: 12, arbitrary: fc.tuple(atom, count).map((parts) => parts.join("")) },
      { weight: 5, arbitrary: fc.tuple(tie("row"), count).map(([inside, times]) => `(${inside})${times}`) },
      { weight: 1, arbitrary: fc.constantFrom("|", "$", "^", "\\b") },
    ),
    row: fc.array(tie("term"), { maxLength: 3 }).map((terms) => terms.join("")),
  }));
  const pattern = fc.tuple(fc.constantFrom("^", "^", "^", ""), row, fc.constantFrom("$", "$", "", ")"));
  const text = fc.string({ unit: fc.constantFrom(..."aaabb//11.$()\né😀"), maxLength: 5 });

  let matches = 0;
  const property = fc.property(pattern, fc.array(text, { minLength: 30, maxLength: 30 }), (parts, texts) => {
    const general = generalRegex(parts.join(""));
    const simple = simpleRegex(parts.join(""), setOf, general);
    if (!simple) return;
    for (const each of texts) {
      assert.deepEqual([simple.test(each), simple.captures(each)], [general.test(each), general.captures(each)], each);
      if (simple.captures(each)?.length > 0) matches++;
    }
  });
  fc.assert(property, { seed: 1003, numRuns: 6000 });
  assert.ok(matches > 500, `only ${matches} texts had captures`);
});

import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { test } from "node:test";
import fc from "fast-check";
import { compileRegex } from "../../settings/regex.ts";
import { needs } from "../support/prerequisites.ts";

const raw = String.raw;

test("brackets and escapes mean what they do in POSIX and glibc, not in Perl", () => {
  for (const [pattern, matching, other] of [
    [raw`^[\d]$`, "\\", "1"],
    [raw`^[a\]$`, "\\", "]"],
    [raw`^\d\n$`, "dn", "1\n"],
    ["^[]a]$", "]", "b"],
    ["^[^]a]$", "\n", "]"],
    ["^[[:digit:][.-.][=a=]]+$", "1-a", "b"],
    [raw`^\s\S\w\W$`, "\va_-", " a_a"],
    [raw`\<a\>`, "b a-", "ba a_"],
    [raw`a\<|\>b|c`, "c", "a b"],
    ["\\`a\\'", "a", "ba"],
    ["^a{,2}$", "", "aaa"],
    ["^a+?$", "", "b"],
    ["a)}", "a)}", "a"],
    ["^a$", "a", "a\n"],
    ["^b|c", "b", "a\nb"],
    ["^a.b$", "a\nb", "ab"],
    ["^.[é-ü]$", "😀ö", "😀o"],
    ["a", "bab", "A"],
  ]) {
    const regex = compileRegex(pattern);
    assert.deepEqual([regex.test(matching), regex.test(other)], [true, false], pattern);
  }
});

test("captures come from the leftmost, longest match", () => {
  assert.deepEqual(compileRegex("(a|ab|abc)").captures("xabcab"), ["abc"]);
  assert.deepEqual(compileRegex("^/(a)?(b*)/((c)|d)(e){0}").captures("//d"), [
    undefined,
    "",
    "d",
    undefined,
    undefined,
  ]);
  assert.deepEqual(compileRegex("a").captures("a"), []);
  assert.equal(compileRegex("(a)").captures("b"), undefined);
});

test("counts may be larger than RE2 allows, also where they nest", () => {
  const sized = compileRegex("^x{1200,4096}$");
  for (const length of [0, 999, 1000, 1199, 1200, 1201, 2000, 2999, 4000, 4096, 4097]) {
    assert.equal(sized.test("x".repeat(length)), length >= 1200 && length <= 4096, `${length}`);
  }
  const host = compileRegex(raw`^([a-z]{1,63}\.){1,127}([a-z]+)$`);
  assert.deepEqual(host.captures(`${"a.".repeat(126)}last.test`), ["last.", "test"]);
  assert.equal(host.test(`${"a.".repeat(128)}test`), false);
});

test("a pattern that cannot be used is refused with the reason", () => {
  for (const [pattern, reason] of Object.entries({
    "(a)\\1": /back-reference, which cannot be matched in linear time/,
    "(?i)a": /"\?" has nothing to repeat/,
    "*.php": /"\*" has nothing to repeat/,
    "^*": /nothing to repeat/,
    "(a": /never closed/,
    "[a": /never closed/,
    "[]": /never closed/,
    "a\\": /ends in a backslash/,
    "/{id}": /for a brace, write \\\{/,
    "a{3,2}": /runs backwards/,
    "a{32768}": /is over 32767/,
    "((a{100}){100}){100}": /too large/,
    [`${"(".repeat(101)}${")".repeat(101)}`]: /more than 100 deep/,
    "[z-a]": /not a range/,
    "[a-c-e]": /first or last/,
    "[[:word:]]": /not one of the classes/,
  })) {
    assert.throws(() => compileRegex(pattern), reason);
  }
});

test("patterns on which backtracking would never finish do finish", () => {
  const text = `${"a".repeat(20_000)}!`;
  for (const pattern of ["^(a+)+$", "(a|aa)*b", "(.*)(.*)(.*)(.*)(.*)b", raw`(\<a*|a\>|a)*$b`, "^(a?){50}a{50}$"]) {
    const regex = compileRegex(pattern);
    assert.deepEqual([regex.test(text), regex.captures(text)], [false, undefined]);
  }
});

test("generated patterns match the same text as they do in grep -E", needs("grep"), () => {
  const character = fc.constantFrom(..."aabb1-_ .]}", ...raw`\. \\ \( \{ \w \W \s \S`.split(" "));
  const item = fc.constantFrom(..."ab1\\.*( ", "a-c", "[:alpha:]", "[:digit:]", "[:punct:]", "[:space:]", "[.-.]");
  const bracket = fc
    .tuple(fc.constantFrom("[", "[^", "[]", "[^]", "[-"), fc.array(item, { minLength: 1, maxLength: 3 }))
    .map((parts) => `${parts.flat().join("")}]`);
  const count = fc.constantFrom("", "", "", "", "*", "+", "?", "{2}", "{1,2}", "{,2}", "{2,}", "+?");
  const sequence = (part, separator) =>
    fc.array(part, { minLength: 1, maxLength: 3 }).map((all) => all.join(separator));
  const branchOf = (atom) =>
    sequence(
      fc.tuple(atom, count).map((parts) => parts.join("")),
      "",
    );
  const group = sequence(branchOf(fc.oneof(character, bracket)), "|").map((inside) => `(${inside})`);
  // Assertions stay outside repeated groups, where glibc is known to get them wrong.
  const assertion = fc.constantFrom("", "", "", "", "", "", "^", "$", ...raw`\b \B \< \>`.split(" "));
  const branch = fc.tuple(assertion, branchOf(fc.oneof(character, bracket, group)), assertion);
  const pattern = sequence(
    branch.map((parts) => parts.join("")),
    "|",
  );
  const text = fc.string({ unit: fc.constantFrom(..."aaabbc1-_ .\\]}({"), maxLength: 8 });
  const outcomes = { matched: 0, missed: 0 };

  fc.assert(
    fc.property(pattern, fc.array(text, { minLength: 30, maxLength: 30 }), (source, texts) => {
      const grep = (flags) => {
        const options = { input: `${texts.join("\n")}\n`, env: { ...process.env, LC_ALL: "C" }, encoding: "utf8" };
        const { status, stdout, stderr } = spawnSync("grep", [flags, "-e", source], options);
        assert.ok(status === 0 || status === 1, stderr);
        // Reversed, so that a line's first match is the one that stays.
        return new Map([...stdout.matchAll(/^(\d+):(.*)$/gm)].map(([, line, found]) => [line - 1, found]).reverse());
      };
      const [lines, firstMatches] = [grep("-En"), grep("-Eno")];
      const regex = compileRegex(`(${source})`);
      for (const [index, line] of texts.entries()) {
        const whole = regex.captures(line)?.[0];
        assert.deepEqual([regex.test(line), whole !== undefined], [lines.has(index), lines.has(index)], line);
        // grep -o does not print an empty match, and at times lets one run past the end of a word.
        if (whole && !/\\[bB<>]/.test(source)) assert.equal(whole, firstMatches.get(index), line);
        outcomes[whole === undefined ? "missed" : "matched"]++;
      }
    }),
    { seed: 20_260_113, numRuns: 200 },
  );
  assert.ok(outcomes.matched > 1000 && outcomes.missed > 1000, JSON.stringify(outcomes));
});

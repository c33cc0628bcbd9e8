import assert from "node:assert/strict";
import { test } from "node:test";
import { parse as dotenv } from "dotenv";
import fc from "fast-check";
import { Archive } from "../../cli/build/archive.ts";
import { addProject } from "../../cli/build/contents.ts";
import { Layout } from "../../cli/build/embedded.ts";
import { parseEnvFile } from "../../settings/env-file.ts";
import { readSettings } from "../../settings/load.ts";
import { makeDirectory, site } from "../support/server.ts";

const parse = (content) => parseEnvFile(Buffer.from(content), ".env");

const ENTRIES = [
  ["PLAIN=a b", "a b"],
  ["export  EXPORTED = spaced  ", "spaced"],
  ["\tEMPTY=", ""],
  ["COMMENTED=a # note", "a"],
  ["TIGHT=a#b", "a"],
  ["SINGLE='a # \\n $HOME' # it's a note", "a # \\n $HOME"],
  ['DOUBLE=" a\\nb "', " a\nb "],
  ["BACK=`'a' \"b\"`", `'a' "b"`],
  ['PEM="-----\nX=1\n\n# kept\n-----"', "-----\nX=1\n\n# kept\n-----"],
  ['JSON="{"a":1}"', '{"a":1}'],
  ['ESCAPED="a\\"b"', 'a\\"b'],
  ['WINDOWS="C:\\dir\\"', "C:\\dir\\"],
  ["URL=postgres://u:p@h/d?a=b", "postgres://u:p@h/d?a=b"],
  ["YAML: style", "style"],
  ["dotted.name-1=é€", "é€"],
  ["export=it's", "it's"],
];
const TEXT = `# A comment\n\n; Another\n// A third\nPLAIN=replaced\n${ENTRIES.map(([line]) => line).join("\n")}`;

test("values are dotenv's, however the file was saved", () => {
  const expected = dotenv(TEXT);
  assert.deepEqual(
    Object.values(expected),
    ENTRIES.map(([, value]) => value),
  );
  for (const ending of ["\n", "\r\n", "\r"]) {
    for (const mark of ["", "\uFEFF"]) {
      const text = mark + TEXT.replaceAll("\n", ending);
      for (const bytes of [text, text + ending, Buffer.from(text, "utf16le"), Buffer.from(text, "utf16le").swap16()])
        assert.deepEqual(parse(bytes), expected);
    }
  }
  assert.deepEqual(parse(Buffer.from("# caf\xe9\nA=1", "latin1")), { A: "1" });
  assert.deepEqual(parse(""), {});
});

test("whatever is accepted means what it does to dotenv", () => {
  const piece = fc.constantFrom(..."ab \t#='\"`\\:$", "\\n", "\n", "\nB=", "export ");
  let accepted = 0;
  const agrees = fc.property(fc.array(piece, { maxLength: 12 }), (pieces) => {
    const text = `A=${pieces.join("")}`;
    let variables;
    try {
      variables = parse(text);
    } catch (error) {
      assert.match(error.message, /^\.env:\d+: /);
      return;
    }
    accepted++;
    assert.deepEqual(variables, dotenv(text));
  });
  fc.assert(agrees, { numRuns: 20_000, seed: 1 });
  assert.ok(accepted > 1000);
});

test("what cannot be read is named by file and line, and not repeated", () => {
  for (const [content, message] of [
    ['A="1\r\n2"\r\nhunter2', /^\.env:3: expected NAME=VALUE/],
    ["KEY=-----BEGIN\nhunter2+/\n", /^\.env:2: .*several lines/],
    ["MY NAME=hunter2", /^\.env:1: expected/],
    ['\nA="hunter2\nB="2"', /^\.env:2: the quote that opens the value of A/],
    [Buffer.from("A=hunter2\xe9", "latin1"), /^\.env:1: .* of A .*UTF-8/],
    [`A=hunter2\0${"a".repeat(99)}`, /^\.env:1: .* of A .*not text/],
  ]) {
    assert.throws(
      () => parse(content),
      (error) => message.test(error.message) && !error.message.includes("hunter2"),
    );
  }
});

test("build leaves the file out", () => {
  const directory = makeDirectory({
    "redoubt.conf": site({ global: "env_file live.env" }),
    "app.ts": "",
    "live.env": "",
    "other.env": "",
  });
  const archive = new Archive();
  addProject(archive, readSettings({ file: "redoubt.conf", directory, environment: {} }), []);
  assert.deepEqual(
    ["live.env", "other.env"].map((name) => archive.has(`${Layout.project}/${name}`)),
    [false, true],
  );
});

import assert from "node:assert/strict";
import { test } from "node:test";
import { Dicer } from "@fastify/busboy";
import fc from "fast-check";
import { RequestError } from "../../api/request-error.ts";
import { readParts } from "../../processes/worker/request/body/multipart.ts";
import { cut, cuts, edits, fuzz, mutate } from "../support/fuzz.ts";

const PIECES = ["\r\n", "\r", "\n", "-", "--", "\r\n--", "\r\n--edg", "\r\n\r\n", '"', "\\", ";", "%", "a", " "];
const DELIMITERS = ["\r\n--edge", "\r\n--edge\r\n", "\r\n--edge--", "--edge"];
/** The parser takes this for one delimiter if it arrives in one piece, and otherwise for a part without headers. */
const LONE_DASH = "--edge-\r\n--edge";

const parts = fc.array(
  fc.record({
    name: fc.stringMatching(/^[a-z ;=-]{1,8}$/),
    filename: fc.option(fc.stringMatching(/^[a-z ;=-]{1,8}$/), { nil: undefined }),
    text: fc.string({ unit: fc.constantFrom(...PIECES) }),
  }),
  { maxLength: 4 },
);

function encode(form) {
  const encoded = form.map(({ name, filename, text }) => {
    const file = filename ? `; filename="${filename}"` : "";
    return `--edge\r\ncontent-disposition: form-data; name="${name}"${file}\r\n\r\n${text}\r\n`;
  });
  return Buffer.from(`${encoded.join("")}--edge--\r\n`);
}

/** Resolves with the parts, or with the status of the refusal. */
async function parse(bytes, sizes = [bytes.length]) {
  const found = [];
  try {
    for await (const part of readParts(Dicer, "multipart/form-data; boundary=edge", cut(bytes, sizes))) {
      found.push({ name: part.name, filename: part.filename, text: await part.text() });
    }
    return found;
  } catch (error) {
    if (!(error instanceof RequestError)) throw error;
    return error.status;
  }
}

test("a damaged form is parsed or refused, and the same however its bytes are cut", () =>
  fuzz(
    200,
    fc.asyncProperty(parts, edits([...PIECES, ...DELIMITERS]), cuts, async (form, changes, sizes) => {
      const bytes = mutate(encode(form), changes);
      fc.pre(!bytes.includes(LONE_DASH));
      assert.deepEqual(await parse(bytes, sizes), await parse(bytes), JSON.stringify(bytes.toString("latin1")));
    }),
  ));

test("a lone dash between two delimiters is refused or passed over, and costs no part", async () => {
  const form = ["a", "b"].map((name) => ({ name, filename: undefined, text: name }));
  const bytes = Buffer.from(encode(form).toString().replace("b\r\n--edge", `b\r\n${LONE_DASH}`));
  assert.deepEqual([await parse(bytes), await parse(bytes, [1])], [form, 400]);
});

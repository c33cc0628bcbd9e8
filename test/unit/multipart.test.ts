import assert from "node:assert/strict";
import { test } from "node:test";
import { Dicer } from "@fastify/busboy";
import fc from "fast-check";
import * as qp from "nodemailer/lib/qp";
import { readParts } from "../../processes/worker/request/body/multipart.ts";

const TYPE = "multipart/form-data; boundary=edge";
const part = (disposition, content = "") =>
  `--edge\r\ncontent-disposition: form-data; ${disposition}\r\n\r\n${content}\r\n`;
const form = (...parts) => `${parts.join("")}--edge--\r\n`;

async function* cutAt(text, sizes = [Number.POSITIVE_INFINITY]) {
  const bytes = Buffer.from(text);
  for (let start = 0, turn = 0; start < bytes.length; turn++) {
    const end = start + sizes[turn % sizes.length];
    yield bytes.subarray(start, end);
    start = end;
  }
}

async function read(text, sizes, type = TYPE) {
  const parts = [];
  for await (const each of readParts(Dicer, type, cutAt(text, sizes))) {
    parts.push({ name: each.name, filename: each.filename, text: await each.text() });
  }
  return parts;
}

const content = fc
  .array(fc.constantFrom("a", "é", "\r", "\n", "\r\n", "-", "--", "\r\n--edg", "\r\n\r\n"))
  .map((all) => all.join(""));
const sizes = fc.array(fc.integer({ min: 1, max: 70 }), { minLength: 1 });

test("a form reads the same wherever it is split", async () => {
  const property = fc.asyncProperty(fc.array(content, { maxLength: 4 }), sizes, async (texts, cuts) => {
    const expected = texts.map((text, index) => ({ name: `f${index}`, filename: undefined, text }));
    const body = form(...expected.map(({ name, text }) => part(`name="${name}"`, text)));
    assert.deepEqual(await read(`preamble\r\n${body}epilogue`, cuts), expected);
  });
  await fc.assert(property, { seed: 7578, numRuns: 600 });
});

test("a form that is cut short anywhere is refused", async () => {
  const body = form(part('name="a"', "one"), part('name="b"; filename="b"', "two"));
  for (let length = 0; length < body.length - "\r\n".length; length++) {
    await assert.rejects(read(body.slice(0, length), [7]), { status: 400 }, `${length} bytes`);
  }
});

test("a damaged form is read or refused, and never hangs or throws anything else", async () => {
  const piece = fc.constantFrom("--edge", "\r\n--edge", "--", "-", "\r\n", "\r\n\r\n", "x", part("name=a"), "--edge--");
  const property = fc.asyncProperty(fc.array(piece, { maxLength: 12 }), sizes, async (pieces, cuts) => {
    await read(pieces.join(""), cuts).catch((error) => assert.equal(error.status, 400, error.stack));
  });
  await fc.assert(property, { seed: 7578, numRuns: 1000 });
});

test("a file's name is decoded, and loses its directories", async () => {
  const names = {
    'filename="grüße %22a%22.txt"': 'grüße "a".txt',
    'filename="a\\"b;c"': 'a"b;c',
    'filename="C:\\Users\\me\\a.txt"': "a.txt",
    'filename="../../etc/passwd"': "passwd",
    'filename=".."': "",
    'filename="say "hi".txt"': 'say "hi".txt',
    'filename="5" disk; a"; size=1': '5" disk; a',
    'filename=""a""': '"a"',
    'filename="a\\"; b=\\"c"': 'a"; b="c',
    'filename="a.txt" ; creation': "a.txt",
    'filename="a.txt"; x.y="1"': "a.txt",
    'filename=a"b.txt': 'a"b.txt',
    "filename*=iso-8859-1'de'gr%FC%DFe": "grüße",
    "filename*0*=utf-8''%C3; filename*1*=%A9; filename*2=\" 100%41\"": "é 100%41",
    'filename="=?utf-8?B?w7/Dvw==?= =?iso-8859-1?Q?_=FC?="': "ÿÿ ü",
    "filename=plain": "plain",
    "filename=x; filename*=UTF-8''%E2%82%AC%0A.txt": "€_.txt",
  };
  const parts = await read(form(...Object.keys(names).map((written) => part(`name=f; ${written}`))));
  assert.deepEqual(
    parts.map(({ filename }) => filename),
    Object.values(names),
  );
});

const encoded = (encoding, content) => form(part(`name=a\r\nContent-Transfer-Encoding: ${encoding}`, content));

test("base64 and quoted-printable are decoded, wherever they are split", async () => {
  const texts = fc.string({
    unit: fc.constantFrom("a", "é", "😀", "=", " ", "\t", "\r\n", "=41", "-"),
    size: "medium",
  });
  const property = fc.asyncProperty(texts, sizes, async (text, cuts) => {
    const digits = Buffer.from(text).toString("base64");
    for (const body of [
      encoded("BASE64", digits.replace(/.{7}/g, "$&\r\n")),
      encoded("base64", digits.replace(/=+$/, "")),
      encoded("quoted-printable", qp.wrap(qp.encode(text), 20)),
      encoded("8bit", text),
    ]) {
      assert.equal((await read(body, cuts))[0].text, text, body);
    }
  });
  await fc.assert(property, { seed: 2045, numRuns: 200 });
  for (const cuts of [undefined, [1]]) {
    assert.equal((await read(encoded("base64", "YQ==Yg==\r\n"), cuts))[0].text, "ab");
    assert.equal((await read(encoded("quoted-printable", "a \t\r\nb= \r\n=c3=a9 =z="), cuts))[0].text, "a\r\nbé =z");
    for (const bad of ["YQ*=", "YWJjZ", "Y===", "=YWJ"]) {
      await assert.rejects(read(encoded("base64", bad), cuts), { status: 400, message: /not valid base64/ });
    }
  }
  await assert.rejects(read(encoded("x-uuencode", "a")), { status: 400, message: /content-transfer-encoding/ });
});

test("bad parts and limits refuse the whole form", async () => {
  await assert.rejects(read(form("--edge\r\ncontent-type: text/plain\r\n\r\nx\r\n")), { status: 400 });
  await assert.rejects(read(form(part("filename=a"))), { status: 400 });
  await assert.rejects(read(form(), undefined, "multipart/form-data"), { status: 400 });
  await assert.rejects(read(form(), undefined, "text/plain"), { status: 415 });
  assert.equal((await read(form(part("name=a").repeat(1000)))).length, 1000);
  await assert.rejects(read(form(part("name=a").repeat(1001))), { status: 413 });
  const text = "a".repeat(160 * 1024);
  await assert.rejects(read(`${text}\r\n${form(part("name=a"))}`), { status: 413 });
  await assert.rejects(read(form(part("name=a")) + text), { status: 413 });
  for (const length of [17_000, 1_000_000]) {
    await assert.rejects(read(form(part(`name=${"a".repeat(length)}`))), { status: 413 });
  }
});

test("a part that is skipped cannot be read later, and takes nothing from the next", async () => {
  const parts = readParts(Dicer, TYPE, cutAt(form(part("name=a", "one"), part("name=b", "two")), [2]));
  const [{ value: first }, { value: second }] = [await parts.next(), await parts.next()];
  await assert.rejects(first.text(), /only until the next/);
  assert.equal(await second.text(), "two");
  await assert.rejects(second.text(), /only once/);
});

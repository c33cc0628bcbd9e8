import assert from "node:assert/strict";
import { hash, randomBytes } from "node:crypto";
import { before, describe, test } from "node:test";
import { connectHttp2, requestHttp2 } from "../support/http2.ts";
import { launchServer, site, startServer, suiteScope } from "../support/server.ts";

const app = `
import { RequestError } from "redoubt";
export const describe = (req) => ({ headers: req.headers, cookies: req.cookies, version: req.httpVersion, secure: req.secure });
export const params = (req) => ({ params: req.params, rejected: req.rejected, list: req.paramList("n") });
export const required = (req) => req.param("n");
export const number = (req) => [req.param("v", req.header("x-type"), JSON.parse(req.header("x-options") ?? "{}"))];
export const counted = (req) => [req.header("X-Count", "uint64", { min: 1n })];
export const json = async (req) => ({ got: await req.json() });
export const again = async (req) => [await req.text(), (await req.bytes()).length, (await req.stream().toArray()).join(""), await req.sha256()];
export const files = async (req) => ({
  params: req.params,
  files: await Promise.all((await req.files()).map(async (file) => [file.name, file.filename, file.type, file.size, await file.sha256()])),
});
export async function parts(req) {
  const seen = [];
  for await (const part of req.parts()) seen.push([part.name, part.filename ? await part.sha256() : await part.text()]);
  return seen;
}
export const echo = (req) => req.stream();
export async function twice(req) {
  await req.stream().toArray();
  return req.text();
}
export async function onChunk(req, chunk) {
  if (chunk.includes("refuse")) return false;
  await new Promise(setImmediate);
  req.state.size = (req.state.size ?? 0) + chunk.length;
}
export const chunked = async (req) => [req.state.size, await req.sha256()];

export async function isEven(value, req) {
  if (value === "throw") throw new Error("no arithmetic today");
  if (value === "explain") throw new RequestError(422, "even means divisible by two");
  return value === "truthy" ? "yes" : Number(value) % 2 === 0 && req.path === "/params";
}
`;

async function multipart(entries) {
  const data = new FormData();
  for (const entry of entries) data.append(...entry);
  const encoded = new Response(data);
  return { method: "POST", headers: Object.fromEntries(encoded.headers), body: await encoded.bytes() };
}

describe("requests", () => {
  const scope = suiteScope();
  let server;
  const post = (path, body, headers = {}) => server.request(path, { method: "POST", body, headers });
  const postForm = (path, body) =>
    post(path, body, { "content-type": "application/x-www-form-urlencoded; charset=UTF-8" });

  before(async () => {
    const global = `
      http_body_max 4M
      http_body_disk_offload 100000
      validator digits regex ^[0-9]+$
      validator any regex .
      validator even function isEven`;
    const routes = `
      route /params {
        handler params
        validate get n digits
        validate get even even
        validate get text any
        validate get __proto__ any
        validate post text any
        validate post n digits
        validate qs:post n digits
        validate put even even
      }
      route /unvalidated {\n handler params\n }
      route /required {\n handler required\n validate get n digits\n }
      route /number {\n handler number\n validate get v any\n }
      route /files {\n handler files\n validate post n digits\n }
      route /streamed-files {\n handler files\n stream_body yes\n }
      ${["parts", "echo", "twice"].map((name) => `route /${name} {\n handler ${name}\n stream_body yes\n }`).join("\n")}
      route /chunked {\n handler chunked\n on_body_chunk onChunk\n }`;
    const handlers = ["describe", "counted", "json", "again"];
    server = await startServer(scope, { app, config: site({ global, routes, handlers, tls: true }) });
  });

  test("headers and cookies are tables in which no name is special", async (t) => {
    const headers = [
      "host",
      "a",
      "X-A",
      "1",
      "x-a",
      "2",
      "__proto__",
      "p",
      "cookie",
      "a=b%20c; constructor=k",
      "cookie",
      "a=x; d=e=f",
    ];
    const seen = (await server.request("/describe", { headers, servername: "" })).json();
    assert.deepEqual([seen.headers["x-a"], Object.hasOwn(seen.headers, "__proto__")], ["1, 2", true]);
    assert.deepEqual(
      [seen.cookies, seen.version, seen.secure],
      [{ a: "b c", constructor: "k", d: "e=f" }, "1.1", true],
    );
    assert.equal((await requestHttp2(await connectHttp2(t, server.url()), "/describe")).json().version, "2.0");
  });

  test("only declared and valid parameters reach params, and the others have a reason", async () => {
    const cases = {
      "n=1&even=2&text=a+b%2B=c%zz%C3%BC": [{ n: "1", even: "2", text: "a b+=c%zzü" }, {}],
      "n=x&even=3&other=1&text=": [{}, { n: "invalid", even: "invalid", other: "undeclared", text: "empty" }],
      "n=1%0A&text=%ff&even=throw": [{}, { n: "malformed", text: "malformed", even: "error" }],
      "even=truthy&constructor=1&&n": [{}, { even: "invalid", constructor: "undeclared", n: "empty" }],
      "__proto__=x": [{ ["__proto__"]: "x" }, {}],
    };
    for (const [query, expected] of Object.entries(cases)) {
      const { params, rejected } = (await server.request(`/params?${query}`)).json();
      assert.deepEqual([params, rejected], expected, query);
    }
    await server.waitForLog(/^validator even failed: no arithmetic today/);
    assert.deepEqual((await server.request("/unvalidated?n=1")).json(), {
      params: {},
      rejected: { n: "undeclared" },
      list: [],
    });
  });

  test("the first valid value wins, and paramList has them all", async () => {
    assert.deepEqual((await server.request("/params?n=x&n=1&n=y&n=2")).json(), {
      params: { n: "1" },
      rejected: {},
      list: ["1", "2"],
    });
  });

  test("a declaration holds for its own method and source", async () => {
    const { params, rejected, list } = (await postForm("/params?n=1&text=q&even=2", "n=2&text=a%0D%0A%09b")).json();
    assert.deepEqual([params, rejected, list], [{ n: "2", text: "a\r\n\tb" }, { even: "undeclared" }, ["2", "1"]]);
    assert.deepEqual((await postForm("/params", "text=%00")).json().rejected, { text: "malformed" });
    assert.deepEqual((await post("/params", "n=1", { "content-type": "text/plain" })).json().params, {});
    const put = {
      ...(await multipart([
        ["even", "4"],
        ["n", "1"],
      ])),
      method: "PUT",
    };
    assert.deepEqual((await server.request("/params", put)).json(), {
      params: { even: "4" },
      rejected: { n: "undeclared" },
      list: [],
    });
    assert.equal((await server.request("/required?n=1", { method: "HEAD" })).status, 200);
  });

  test("a required parameter gives 400 with the reason, and a validator can give its own", async () => {
    const expected = {
      "/required": [400, 'the parameter "n" is missing\n'],
      "/required?n=x": [400, 'the parameter "n" is not valid\n'],
      "/params?even=explain": [422, "even means divisible by two\n"],
    };
    for (const [path, answer] of Object.entries(expected)) {
      const { status, text } = await server.request(path);
      assert.deepEqual([status, text], answer);
    }
  });

  test("typed getters take decimal numbers within their type and their bounds", async (t) => {
    const session = await connectHttp2(t, server.url());
    const get = (type, value, options = {}) =>
      requestHttp2(session, `/number?v=${encodeURIComponent(value)}`, {
        headers: { "x-type": type, "x-options": JSON.stringify(options) },
      });
    for (const bits of [16n, 32n, 64n]) {
      const ranges = {
        [`int${bits}`]: [-(2n ** (bits - 1n)), 2n ** (bits - 1n) - 1n],
        [`uint${bits}`]: [0n, 2n ** bits - 1n],
      };
      for (const [type, [min, max]] of Object.entries(ranges)) {
        for (const value of [min, max]) assert.equal((await get(type, value)).text, `[${value}]`);
        for (const value of [min - 1n, max + 1n]) assert.equal((await get(type, value)).status, 400);
      }
    }
    for (const value of ["0x10", "1e2", "1.0", " 1", "1a", "٣"])
      assert.equal((await get("int32", value)).status, 400, value);
    for (const value of ["NaN", "Infinity", "1e999", "0x1", "."])
      assert.equal((await get("double", value)).status, 400, value);
    assert.equal((await get("double", "-1.5e40")).text, "[-1.5e+40]");
    assert.equal((await get("float", "1e40")).status, 400);
    assert.equal(
      (await get("uint16", "13", { min: -5, max: 12, default: 2 })).text,
      'the parameter "v" must be a whole number from 0 to 12\n',
    );
    assert.equal((await get("uint16", "", { default: 2 })).text, "[2]");
    assert.equal((await get("integer", "1")).status, 500);

    const counted = (count) => requestHttp2(session, "/counted", { headers: { "x-count": count } });
    assert.equal((await counted("9007199254740993")).text, "[9007199254740993]");
    assert.match((await counted("0")).text, /^the header "X-Count" must be a whole number from 1 to/);
    assert.match((await counted(undefined)).text, /is missing/);
  });

  test("malformed JSON gives 400 and is not logged", async () => {
    const since = server.logs.length;
    for (const body of ["{", "", Buffer.from('"\xff"', "latin1")]) {
      const { status, text } = await post("/json", body);
      assert.equal(status, 400);
      assert.match(text, /^the body is not JSON: /);
    }
    assert.deepEqual((await post("/json", '\ufeff{"a":"ü"}')).json(), { got: { a: "ü" } });
    assert.deepEqual(
      server.logs.slice(since).filter(({ msg }) => /json/i.test(msg)),
      [],
    );
  });

  test("a kept body can be read in every way, in memory or on disk, with or without a length", async () => {
    for (const body of ["", "grüße", "0123456789".repeat(30_000)]) {
      for (const headers of [{}, { "transfer-encoding": "chunked" }]) {
        assert.deepEqual((await post("/again", body, headers)).json(), [
          body,
          Buffer.byteLength(body),
          body,
          hash("sha256", body),
        ]);
      }
    }
  });

  test("multipart files need no declaration, and arrive intact over both versions of HTTP", async (t) => {
    const [small, large] = [Buffer.from("a\r\n--"), randomBytes(700_000)];
    const form = await multipart([
      ["one", new File([small], 'ä "b".txt', { type: "text/x-a" })],
      ["n", "7"],
      ["none", new File([], "")],
      ["two", new File([large], "large.bin")],
    ]);
    const files = [
      ["one", 'ä "b".txt', "text/x-a", small.length, hash("sha256", small)],
      ["two", "large.bin", "application/octet-stream", large.length, hash("sha256", large)],
    ];
    assert.deepEqual((await server.request("/files", form)).json(), { params: { n: "7" }, files });
    assert.deepEqual((await requestHttp2(await connectHttp2(t, server.url()), "/files", form)).json().files, files);
    assert.deepEqual((await server.request("/streamed-files", form)).json().files, files);
    const streamed = (await server.request("/parts", form)).json();
    assert.deepEqual(
      [streamed[1], streamed[3]],
      [
        ["n", "7"],
        ["two", hash("sha256", large)],
      ],
    );
  });

  test("text is read in the character set that its part, its form or its body names", async () => {
    const send = async (path, type, body) =>
      (await post(path, Buffer.from(body, "latin1"), { "content-type": type })).json();
    const part = (head, content) => `--b\r\ncontent-disposition: form-data; ${head}\r\n\r\n${content}\r\n`;
    const typed = (charset, content) => part(`name=text\r\ncontent-type: text/plain; charset=${charset}`, content);
    const [MULTIPART, URLENCODED] = ["multipart/form-data; boundary=b", "application/x-www-form-urlencoded"];
    const named = part("name=_charset_", "koi8-r");
    for (const [type, body, expected] of [
      [MULTIPART, typed("iso-8859-1", "gr\xfc\xdfe \x80"), "grüße €"],
      [MULTIPART, typed('"Shift_JIS"', "\x93\xfa\x96\x7b"), "日本"],
      [MULTIPART, typed("UTF-16", "\xfe\xff\x00\xfc"), "ü"],
      [MULTIPART, typed("US-ASCII", "\xc3\xbc"), "ü"],
      [MULTIPART, typed("latin1\r\ncontent-transfer-encoding: quoted-printable", "=FC"), "ü"],
      [MULTIPART, named + typed("utf-8", "\xc3\xbc"), "ü"],
      [MULTIPART, named + part("name=text", "\xc4\xc1"), "да"],
      [MULTIPART, part("name=text", "\xc4\xc1") + named, "да"],
      [`${MULTIPART}; charset=iso-8859-1`, part("name=text", "\xfc"), "ü"],
      [`${MULTIPART}; charset=iso-8859-1`, part("name=text", "\xc3\xbc"), "ü"],
      [MULTIPART, typed("shift_jis", "\x93"), "malformed"],
      [MULTIPART, typed("unheard-of", "\xfc"), "malformed"],
      [`${URLENCODED}; charset=ISO-8859-2`, "text=%B3+a", "ł a"],
      [URLENCODED, "text=%C4%C1&_charset_=KOI8-R", "да"],
      [URLENCODED, "text=%FC", "malformed"],
    ]) {
      const { params, rejected } = await send("/params", type, type.startsWith(MULTIPART) ? `${body}--b--` : body);
      assert.equal(params.text ?? rejected.text, expected, body);
    }
    assert.deepEqual((await send("/parts", MULTIPART, `${named}${part("name=\xc4", "\xc1")}--b--`))[1], ["д", "а"]);
    const file = part('name=f; filename="\xc4"\xc1"\r\ncontent-transfer-encoding: base64', "AP8=");
    assert.deepEqual((await send("/files", MULTIPART, `${file}${named}--b--`)).files, [
      ["f", 'д"а', "text/plain", 2, hash("sha256", Buffer.from([0, 255]))],
    ]);
    assert.equal((await send("/again", "text/plain; charset=iso-8859-1", "\xfc"))[0], "ü");
    for (const body of ['"\xfc"', '"\xc3\xbc"']) {
      assert.deepEqual(await send("/json", "application/json; charset=iso-8859-1", body), { got: "ü" });
    }
  });

  test("JSON that is nested too deeply gives 400", async () => {
    const nested = (depth) => "[".repeat(depth) + "]".repeat(depth);
    assert.equal((await post("/json", nested(1000))).text, `{"got":${nested(1000)}}`);
    const { status, text } = await post("/json", nested(1001));
    assert.deepEqual([status, text], [400, "the body is not JSON: it is nested more than 1000 levels deep\n"]);
  });

  test("a form that is too large or cut short is refused whole", async () => {
    assert.equal((await postForm("/params", "n=1&".repeat(1000))).json().list.length, 1000);
    assert.equal((await postForm("/params", "n=1&".repeat(1001))).status, 413);
    assert.equal((await postForm("/params", `text=${"a".repeat(1 << 20)}`)).status, 413);
    const long = await server.request("/params", await multipart([["text", "a".repeat((1 << 20) + 1)]]));
    assert.deepEqual([long.status, long.text], [413, "the form's fields take more than 1048576 bytes\n"]);
    const form = await multipart([["one", new File(["content"], "a")]]);
    for (const path of ["/files", "/parts"]) {
      assert.equal((await server.request(path, { ...form, body: form.body.subarray(0, -10) })).status, 400);
    }
  });

  test("with stream_body a handler answers while the body is still arriving", async (t) => {
    const stream = (await connectHttp2(t, server.url())).request({ ":method": "POST", ":path": "/echo" });
    const chunks = stream[Symbol.asyncIterator]();
    for (const word of ["ping", "pong"]) {
      stream.write(word);
      assert.equal(String((await chunks.next()).value), word);
    }
    stream.end();
    assert.ok((await chunks.next()).done);
  });

  test("a streamed body cannot be read twice", async () => {
    assert.equal((await post("/twice", "once")).status, 500);
    await server.waitForLog(/^handler twice failed: the body has already been read/);
  });

  test("on_body_chunk takes the body ahead of the handler, and its failure gives 500", async () => {
    const body = Buffer.alloc(500_000, "x");
    assert.deepEqual((await post("/chunked", body)).json(), [body.length, hash("sha256", body)]);
    assert.equal((await post("/chunked", "refuse")).status, 500);
    await server.waitForLog(/^on_body_chunk onChunk failed: it returned false/);
  });

  test("a body without a length gets 413 once it is too large, kept or streamed", async () => {
    for (const path of ["/again", "/chunked", "/twice"]) {
      assert.equal(
        (await post(path, Buffer.alloc((4 << 20) + 1), { "transfer-encoding": "chunked" })).status,
        413,
        path,
      );
    }
  });
});

test("a form's rule on a route that does not keep its body fails the start, with its line", async (t) => {
  const routes = "route / {\n handler echo\n stream_body yes\n validate post n any\n }";
  const server = launchServer(t, { app, config: site({ global: "validator any regex .", routes }) });
  assert.equal((await server.exited()).status, 1);
  assert.match(server.transcript, /redoubt\.conf:\d+: a form is validated from the whole body/);
});

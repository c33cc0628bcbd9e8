// file() and assets, and filemaps beside them, wherever the application may lie.
import assert from "node:assert/strict";
import { hash, randomBytes } from "node:crypto";
import { chmodSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { after, before, describe, test } from "node:test";
import { gunzipSync } from "node:zlib";
import { needsRoot } from "../support/prerequisites.ts";
import { descriptorsOf } from "../support/processes.ts";
import { launchServer, makeDirectory, site, startExample, startServer, writeFiles } from "../support/server.ts";
import { until } from "../support/wait.ts";

const LARGE = randomBytes(150_000).toString("hex");
const STYLE = "p { color: teal }\n".repeat(50);

const app = `
import { file, reply } from "redoubt";
const here = import.meta.dirname;
const argument = (req) => decodeURIComponent(req.query);

export const own = (req) => file(here + "/" + argument(req));
export const chosen = async (req) => file(argument(req), { root: new URL("shared/", import.meta.url) });
export const relative = (req) => file(argument(req), { root: "public" });
export const named = (req) => file(here + "/shared/note.txt", { download: argument(req) || true });
export const gone = () => reply(410, file(here + "/shared/note.txt"));
export const rootless = () => file("note.txt", { root: undefined });
export const custom = () =>
  reply(200, file(here + "/shared/large.txt"), { "Content-Type": "text/x-log", etag: '"v1"', "cache-control": "max-age=5" });
`;

function layOut(directory, root) {
  writeFiles(directory, {
    "code/app.ts": app,
    "code/private.txt": "private",
    "code/shared/note.txt": "a note",
    "code/shared/note.own": "",
    "code/shared/.hidden": "hidden",
    "code/shared/large.txt": LARGE,
    "code/shared/folder/inner.txt": "inner",
    "assets/main style-2.css": STYLE,
    "assets/deep/large.txt": LARGE,
    "assets/LICENCE": "terms",
    [join(root, "public/index.html")]: "home",
    [join(root, "public/large.txt")]: LARGE,
    [join(root, "closed/index.html")]: "closed",
  });
  symlinkSync("../private.txt", join(directory, "code/shared/out.txt"));
  symlinkSync("note.txt", join(directory, "code/shared/in.txt"));
  chmodSync(join(directory, root, "closed"), 0);
  after(() => chmodSync(join(directory, root, "closed"), 0o755));
  return site({
    load: "code/app.ts",
    global: `http_media_type text/x-own own\n${root && `privsep worker {\n root ${root}\n}`}`,
    handlers: [
      ...["own", "chosen", "relative", "named", "gone", "rootless", "custom"],
      ...["asset_serve_main_style_2_css", "asset_serve_large_txt", "asset_serve_LICENCE"],
    ],
    routes: "filemap /closed/ closed\nfilemap / public",
  });
}

for (const { place, options = {}, root = "", parentMode = 0o755 } of [
  { place: "in the open" },
  { place: "beneath a directory of mode 0700", parentMode: 0o700 },
  { place: "outside a chroot", root: "jail", options: needsRoot },
]) {
  describe(`an application ${place}`, options, () => {
    const parent = makeDirectory();
    const directory = join(parent, "site");
    const config = layOut(directory, root);
    const cleanUps = [];
    let server;
    chmodSync(parent, parentMode);
    before(async () => {
      server = await startServer({ after: (action) => cleanUps.push(action) }, { directory, config });
    });
    after(() => Promise.all(cleanUps.map((action) => action())));

    const get = (path, headers = {}, method = "GET") => server.request(path, { headers, method });
    const ask = (handler, argument, ...rest) => get(`/${handler}?${encodeURIComponent(argument)}`, ...rest);

    test("serves a filemap, and notices a change", async () => {
      assert.equal((await get("/large.txt")).text, LARGE);
      assert.equal((await get("/")).text, "home");
      server.write({ [join(root, "public/index.html")]: "anew" });
      assert.equal((await get("/")).text, "anew");
    });

    test("warns at the start of a mapped directory that it cannot read", async () => {
      await server.waitForLog(/^filemap: user \d+ may not read .*\/closed; /);
      assert.equal(server.logs.filter(({ msg }) => msg.startsWith("filemap:")).length, 1);
      assert.equal((await get("/closed/")).status, 403);
    });

    test("sends files beside its code, with types, conditions, ranges and compression", async () => {
      for (const [name, text] of Object.entries({ "shared/note.txt": "a note", "shared/large.txt": LARGE })) {
        const whole = await ask("own", name);
        assert.deepEqual([whole.text, whole.headers["content-type"]], [text, "text/plain; charset=utf-8"]);
        assert.equal((await ask("own", name, { "if-none-match": whole.headers.etag })).status, 304);
        assert.equal((await ask("own", name, { range: "bytes=2-" })).text, text.slice(2));
      }
      const { bytes } = await ask("own", "shared/large.txt", { "accept-encoding": "gzip" });
      assert.equal(String(gunzipSync(bytes)), LARGE);
      assert.equal((await ask("own", "shared/note.own")).headers["content-type"], "text/x-own");
      for (const name of ["missing", "shared", "private.txt\0"]) assert.equal((await ask("own", name)).status, 404);
    });

    test("keeps a name that the client chose inside its root", async () => {
      // Cached, where the application may have it.
      assert.equal((await ask("own", "shared/out.txt")).text, "private");
      for (const name of ["note.txt", "/note.txt", "./note.txt", "in.txt"]) {
        assert.equal((await ask("chosen", name)).text, "a note", name);
      }
      const outside = ["out.txt", "../private.txt", "folder/../../private.txt", server.path("code/private.txt")];
      for (const name of [...outside, ".hidden", "", "folder", "note.txt\0", "\x01".repeat(2725)]) {
        assert.equal((await ask("chosen", name)).status, 404, name);
      }
      assert.equal((await ask("relative", "large.txt")).text, LARGE);
    });

    test("fails when the root is undefined", async () => {
      assert.equal((await get("/rootless")).status, 500);
      await server.waitForLog(/a file's root must be a string/);
    });

    test("encodes a download's name", async () => {
      for (const [name, disposition] of [
        ["", 'attachment; filename="note.txt"'],
        ["../a\r\nb: c.txt", 'attachment; filename=".._a__b: c.txt"'],
        ["a\u202etxt.exe", 'attachment; filename="a_txt.exe"'],
        [`"é" (1%).txt`, `attachment; filename="___ (1_).txt"; filename*=UTF-8''%22%C3%A9%22%20%281%25%29.txt`],
      ]) {
        assert.equal((await ask("named", name)).headers["content-disposition"], disposition);
      }
    });

    test("lets a reply's own headers replace the file's", async () => {
      const { headers, text } = await get("/custom", { "accept-encoding": "gzip" });
      assert.deepEqual([headers["content-type"], headers.etag, text], ["text/x-log", '"v1"', LARGE]);
      const unchanged = await get("/custom", { "if-none-match": '"v1"' });
      assert.deepEqual([unchanged.status, unchanged.headers["cache-control"]], [304, "max-age=5"]);
    });

    test("ignores conditions and ranges under another status or method", async () => {
      const conditions = { "if-none-match": "*", range: "bytes=0-1" };
      const gone = await get("/gone", conditions);
      assert.deepEqual([gone.status, gone.text, gone.headers.etag], [410, "a note", undefined]);
      assert.equal((await ask("own", "shared/note.txt", conditions, "POST")).text, "a note");
    });

    test("serves assets under Kore's names, with their SHA-256 as the ETag", async () => {
      for (const [name, text, type] of [
        ["main_style_2_css", STYLE, "text/css; charset=utf-8"],
        ["large_txt", LARGE, "text/plain; charset=utf-8"],
        ["LICENCE", "terms", "text/plain; charset=utf-8"],
      ]) {
        const path = `/asset_serve_${name}`;
        const etag = `"${hash("sha256", text)}"`;
        const answer = await get(path);
        assert.deepEqual([answer.text, answer.headers.etag, answer.headers["content-type"]], [text, etag, type]);
        assert.equal((await get(path, { "if-none-match": etag })).status, 304);
        assert.equal((await get(path, { range: "bytes=1-" })).text, text.slice(1));
      }
      const { bytes } = await get("/asset_serve_main_style_2_css", { "accept-encoding": "gzip" });
      assert.equal(String(gunzipSync(bytes)), STYLE);
      const { status, headers } = await get("/asset_serve_LICENCE", {}, "POST");
      assert.deepEqual([status, headers.allow], [405, "GET, HEAD"]);
    });

    test("leaves nothing open", async () => {
      const [worker] = server.children("worker");
      const open = () => descriptorsOf(worker).filter((path) => /\/shared|\.txt$/.test(path));
      await until(
        () => open().length === 0,
        () => `${open()} to be closed`,
      );
    });
  });
}

for (const [problem, files, message] of [
  [
    "is missing",
    { "assets/logo.png": "" },
    /goes by the name "asset_serve_logo_svg"; did you mean "asset_serve_logo_png"\?/,
  ],
  ["is ambiguous", { "assets/logo.svg": "", "assets/logo-svg": "" }, /could be "logo-svg" or "logo.svg"/],
  ["has no directory", {}, /asset_serve_logo_svg cannot read .*\/assets: no such file or directory/i],
]) {
  test(`an asset that ${problem} fails the start, with its line`, async (t) => {
    const config = site({ load: "", handlers: ["asset_serve_logo_svg"] });
    const line = config.split("\n").findIndex((text) => text.includes("handler ")) + 1;
    const server = launchServer(t, { config, files });
    assert.equal((await server.exited()).status, 1);
    assert.match(server.transcript, message);
    assert.match(server.transcript, new RegExp(`redoubt.conf:${line}: `));
  });
}

test("the static-site example serves its pages, its download and its asset", async (t) => {
  const server = await startExample(t, "static-site");
  for (const [path, status, text] of [
    ["/", 200, /<h1>Harbour/],
    ["/about", 200, /<h1>About/],
    ["/guide/", 200, /<h1>Guide/],
    ["/news", 410, /<h1>Gone/],
    ["/robots.txt", 200, /^User-agent/],
    ["/downloads/tides.csv", 200, /^time,/],
  ]) {
    const answer = await server.request(path);
    assert.equal(answer.status, status, path);
    assert.match(answer.text, text);
  }
});

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import fs from "node:fs";
import { after, describe, test } from "node:test";
import { brotliCompressSync, brotliDecompressSync, gunzipSync, gzipSync } from "node:zlib";
import { makeCertificate } from "../support/certificates.ts";
import { curl, RawClient } from "../support/client.ts";
import { needs } from "../support/prerequisites.ts";
import { descriptorsOf } from "../support/processes.ts";
import { makeDirectory, site, startServer } from "../support/server.ts";
import { until } from "../support/wait.ts";

const SMALL = "0123456789".repeat(100);
const LARGE = randomBytes(200_000).toString("hex");
const MODIFIED = "Sun, 06 Nov 1994 08:49:37 GMT";
const EARLIER = "Sun, 06 Nov 1994 08:49:36 GMT";
const LATER = "Sun, 06 Nov 1994 08:49:38 GMT";
const { cert, key } = await makeCertificate();

const directory = makeDirectory({
  "outside.txt": "outside",
  "other/page.html": "other",
  "keyed/server.pem": cert,
  "keyed/server.key": key,
  "keyed/page.html": "beside a key",
  "public/index.html": "home",
  "public/about.html": "about",
  "public/small.txt": SMALL,
  "public/large.txt": LARGE,
  "public/photo.JPG": SMALL,
  "public/empty.txt": "",
  "public/app.js": "",
  "public/style.css": "",
  "public/notes.own": "",
  "public/unknown": "",
  "public/docs/index.html": "docs",
  "public/bare/file.txt": "bare",
  "public/odd/index.html/file.txt": "",
  "public/a b?#%é\\/index.html": "escaped",
  "public/.env": "hidden",
  "public/.git/config": "hidden",
  "public/.well-known/security.txt": "contact",
  "public/.well-known/.hidden": "hidden",
  "public/.well-known-not/file": "hidden",
  "public/unreadable.txt": "hidden",
  "public/backup.txt": cert + key,
  "public/chain.pem": cert,
  "public/sample.html": `<pre>\n${key}</pre>`,
});
const at = (name) => `${directory}/public/${name}`;
for (const name of ["small.txt", "large.txt"]) fs.utimesSync(at(name), 0, Date.parse(MODIFIED) / 1000 + 0.5);
fs.chmodSync(at("unreadable.txt"), 0);
execFileSync("mkfifo", [at("fifo")]);
for (const [name, target] of Object.entries({
  "link.txt": "bare/file.txt",
  "absolute.txt": at("bare/file.txt"),
  linked: "docs",
  "out.txt": "../outside.txt",
  "absolute-out.txt": `${directory}/outside.txt`,
  up: "..",
  device: "/dev/null",
  loop: "loop",
})) {
  fs.symlinkSync(target, at(name));
}

const server = await startServer(
  { after },
  {
    directory,
    config: site({
      load: "",
      routes: "filemap / public\nfilemap /docs/other/ other\nfilemap /keyed/ keyed\nfilemap /members/ public members",
      global: `
        filemap_ext .html
        http_media_type text/x-own own
        http_media_type application/javascript js
        validator token regex ^open-sesame$
        authentication members {
          authentication_type header
          authentication_value x-token
          authentication_validator token
        }
        server secure {
          bind 127.0.0.1 0
        }
        domain * {
          attach secure
          certfile keyed/server.pem
          certkey keyed/server.key
          filemap / public
        }`,
    }),
  },
);

const get = (path, headers = {}, method = "GET") => server.request(path, { headers, method });
const textOf = async (path, headers) => (await get(path, headers)).text;
const statusOf = async (path, headers, method) => (await get(path, headers, method)).status;

/** Requests a file once it is old enough to be cached. */
async function warm(name, headers) {
  await until(() => Date.now() - fs.statSync(at(name)).ctimeMs > 50, "the file to age");
  return get(`/${name}`, headers);
}

describe("finding files", () => {
  test("a directory is its index, and a missing name is tried with filemap_ext", async () => {
    assert.equal(await textOf("/"), "home");
    assert.equal(await textOf("/docs/"), "docs");
    const about = await get("/about");
    assert.deepEqual([about.text, about.headers["content-type"]], ["about", "text/html; charset=utf-8"]);
  });

  test("the longest prefix picks the directory", async () => {
    assert.equal(await textOf("/docs/other/page.html"), "other");
  });

  test("a directory without its slash redirects, with the query kept and the path encoded again", async () => {
    for (const [path, location] of [
      ["/docs", "/docs/"],
      ["//docs?a=1&b=%20", "/docs/?a=1&b=%20"],
      ["/a%20b%3f%23%25%c3%a9%5c", "/a%20b%3F%23%25%C3%A9%5C/"],
    ]) {
      const { status, headers } = await get(path);
      assert.deepEqual([status, headers.location], [302, location]);
      assert.equal(await statusOf(location), 200);
    }
  });

  test("media types come from the extension, and http_media_type adds and replaces", async () => {
    for (const [name, type] of Object.entries({
      "style.css": "text/css; charset=utf-8",
      "photo.JPG": "image/jpeg",
      "notes.own": "text/x-own",
      "app.js": "application/javascript",
      unknown: "application/octet-stream",
    })) {
      const { headers } = await get(`/${name}`);
      assert.deepEqual([headers["content-type"], headers["x-content-type-options"]], [type, "nosniff"]);
    }
  });

  test("an empty file is served", async () => {
    const { status, headers } = await get("/empty.txt", { "accept-encoding": "gzip" });
    assert.deepEqual([status, headers["content-length"], headers["content-encoding"]], [200, "0", undefined]);
  });

  test("other methods get 405", async () => {
    const { status, headers } = await get("/small.txt", {}, "DELETE");
    assert.deepEqual([status, headers.allow], [405, "GET, HEAD"]);
  });

  test("links that stay inside are followed", async () => {
    assert.equal(await textOf("/link.txt"), "bare");
    assert.equal(await textOf("/absolute.txt"), "bare");
    assert.equal(await textOf("/linked/"), "docs");
  });

  for (const [what, paths] of Object.entries({
    "what is missing": ["/missing", "/small.txt/", "/small.txt/x", `/${"n".repeat(300)}`, `/${"n/".repeat(3000)}`],
    "a directory without an index": ["/bare/", "/odd/"],
    "a dotfile": ["/.env", "/%2eenv", "/.git", "/.git/config", "/.well-known/.hidden", "/.well-known-not/file"],
    "a link that leads out": ["/out.txt", "/absolute-out.txt", "/up/outside.txt", "/up", "/loop"],
    "a FIFO or a device": ["/fifo", "/device"],
  })) {
    test(`${what} gets 404`, async () => {
      for (const path of paths) assert.equal(await statusOf(path), 404, path);
    });
  }

  test("no path climbs out", async () => {
    for (const path of ["/../outside.txt", "/%2e%2e%2foutside.txt", "/small.txt%00"]) {
      assert.equal(await statusOf(path), 400, path);
    }
    assert.equal(await statusOf("/docs/other/..%2f..%2foutside.txt"), 404);
  });

  test(".well-known is served", async () => {
    assert.equal(await textOf("/.well-known/security.txt"), "contact");
  });

  test("an unreadable file gets 403, and the log names it", async () => {
    assert.equal(await statusOf("/unreadable.txt"), 403);
    await server.waitForLog(/"\/unreadable.txt": workers may not read it/);
  });

  test("a private key is never served, configured or copied", async () => {
    for (const path of ["/keyed/server.key", "/backup.txt"]) {
      assert.equal(await statusOf(path), 403, path);
      assert.equal(await statusOf(path, { range: "bytes=40-" }), 403, path);
    }
    for (const path of ["/keyed/page.html", "/chain.pem", "/sample.html"])
      assert.equal(await statusOf(path), 200, path);
  });
});

for (const [path, body] of Object.entries({ "/small.txt": SMALL, "/large.txt": LARGE })) {
  const size = body.length;

  describe(path, () => {
    test("HEAD has the headers of GET and no body", async () => {
      for (const headers of [{}, { "accept-encoding": "br" }]) {
        const [whole, head] = [await get(path, headers), await get(path, headers, "HEAD")];
        assert.deepEqual({ ...head.headers, date: "" }, { ...whole.headers, date: "" });
      }
      const client = await RawClient.connect(server.port());
      const received = await client.send(`HEAD ${path} HTTP/1.0\r\n\r\n`).closed();
      assert.ok(received.endsWith(`content-length: ${size}\r\n\r\n`));
    });

    test("conditions are weighed in the order of RFC 9110", async () => {
      const { headers, text } = await get(path);
      const { etag } = headers;
      assert.equal(text, body);
      assert.equal(headers["last-modified"], MODIFIED);
      for (const [conditions, status] of [
        [{ "if-none-match": etag }, 304],
        [{ "if-none-match": `"a,b", W/${etag}` }, 304],
        [{ "if-none-match": "*" }, 304],
        [{ "if-none-match": etag, range: "bytes=0-1" }, 304],
        [{ "if-none-match": '"other"', "if-modified-since": MODIFIED }, 200],
        [{ "if-modified-since": MODIFIED }, 304],
        [{ "if-modified-since": LATER }, 304],
        [{ "if-modified-since": "Sunday, 06-Nov-94 08:49:37 GMT" }, 304],
        [{ "if-modified-since": "Sun Nov  6 08:49:37 1994" }, 304],
        [{ "if-modified-since": EARLIER }, 200],
        [{ "if-modified-since": "2030" }, 200],
        [{ "if-match": `"other", ${etag}` }, 200],
        [{ "if-match": "*" }, 200],
        [{ "if-match": `W/${etag}` }, 412],
        [{ "if-match": '"other"', "if-none-match": etag }, 412],
        [{ "if-match": etag, "if-unmodified-since": EARLIER }, 200],
        [{ "if-unmodified-since": MODIFIED }, 200],
        [{ "if-unmodified-since": EARLIER }, 412],
        [{ "if-unmodified-since": "1" }, 200],
      ]) {
        assert.equal(await statusOf(path, conditions), status, JSON.stringify(conditions));
      }
      const unchanged = await get(path, { "if-none-match": etag });
      assert.deepEqual([unchanged.headers.etag, unchanged.headers.vary], [etag, "accept-encoding"]);
    });

    test("a range gets 206, of the file as it is", async () => {
      for (const [range, start, end] of [
        ["0-0", 0, 0],
        ["5-", 5, size - 1],
        ["-7", size - 7, size - 1],
        ["990-99999999999999999999", 990, size - 1],
        ["0-9,5-19,9999999-", 0, 19],
      ]) {
        const { status, headers, text } = await get(path, { range: `bytes=${range}`, "accept-encoding": "gzip" });
        assert.deepEqual([status, headers["content-range"]], [206, `bytes ${start}-${end}/${size}`]);
        assert.equal(text, body.slice(start, end + 1));
      }
    });

    test("several ranges get a multipart body", async () => {
      const { status, headers, text } = await get(path, { range: "bytes=20-24,0-2" });
      const [, boundary] = /^multipart\/byteranges; boundary=(.+)$/.exec(headers["content-type"]);
      const part = (start, end) =>
        `--${boundary}\r\ncontent-type: text/plain; charset=utf-8\r\ncontent-range: bytes ${start}-${end}/${size}\r\n\r\n${body.slice(start, end + 1)}\r\n`;
      assert.deepEqual([status, text], [206, `${part(20, 24)}${part(0, 2)}--${boundary}--\r\n`]);
    });

    test("a range past the end gets 416, and one that is malformed or excessive is ignored", async () => {
      const { status, headers } = await get(path, { range: `bytes=${size}-` });
      assert.deepEqual([status, headers["content-range"]], [416, `bytes */${size}`]);
      const many = Array.from({ length: 17 }, (_, index) => `${index * 2}-${index * 2}`);
      for (const range of ["bytes=5-1", "bytes=x", "bytes=", "lines=0-1", `bytes=${many}`]) {
        assert.equal(await statusOf(path, { range }), 200, range);
      }
      assert.equal(await statusOf(path, { range: "bytes=0-1" }, "HEAD"), 200);
    });

    test("If-Range resumes only the same version", async () => {
      const { etag } = (await get(path)).headers;
      for (const [validator, status] of [
        [etag, 206],
        [MODIFIED, 206],
        [`W/${etag}`, 200],
        ['"other"', 200],
        [LATER, 200],
      ]) {
        assert.equal(await statusOf(path, { range: "bytes=1-2", "if-range": validator }), status, validator);
      }
    });

    test("each encoding has the same text and an ETag of its own", async () => {
      const tags = new Set();
      for (const [coding, decode] of Object.entries({ gzip: gunzipSync, br: brotliDecompressSync, identity: String })) {
        const accept = { "accept-encoding": coding };
        const answers = await Promise.all([get(path, accept), get(path, accept), get(path, accept)]);
        for (const { headers, bytes } of answers) {
          assert.deepEqual([headers["content-encoding"] ?? "identity", headers.vary], [coding, "accept-encoding"]);
          assert.equal(String(decode(bytes)), body);
          tags.add(headers.etag);
        }
        for (const tag of tags) {
          const expected = tag === answers[0].headers.etag ? 304 : 200;
          assert.equal(await statusOf(path, { ...accept, "if-none-match": tag }), expected);
        }
      }
      assert.equal(tags.size, 3);
    });

    for (const [name, version] of [
      ["main", "--http1.1"],
      ["secure", "--http1.1"],
      ["secure", "--http2"],
    ]) {
      test(`curl ${version} decompresses, takes ranges and resumes on ${name}`, needs("curl"), async () => {
        const fetch = (...args) => curl("--insecure", "--fail", version, ...args, server.url(path, name));
        const described = await fetch("--compressed", "--write-out", " %header{content-encoding} %{http_version}");
        assert.equal(described.replace(" br ", " gzip "), `${body} gzip ${version.slice("--http".length)}`);
        assert.equal(await fetch("--range", "3-12"), body.slice(3, 13));
        assert.match(await fetch("--range", "0-1,8-9"), new RegExp(`\r\n\r\n${body.slice(8, 10)}\r\n--.+--\r\n$`));
        server.write({ partial: "x".repeat(300) });
        await fetch("--continue-at", "-", "--output", server.path("partial"));
        assert.equal(fs.readFileSync(server.path("partial"), "utf8"), "x".repeat(300) + body.slice(300));
      });
    }
  });
}

test("a filemap with authentication shows nothing of its files without it", async () => {
  const pass = { "x-token": "open-sesame" };
  const { status, headers } = await get("/members/small.txt", pass);
  assert.equal(status, 200);
  for (const path of ["/members/small.txt", "/members/missing", "/members/docs", "//%6dembers/./small.txt"]) {
    assert.equal(await statusOf(path), 403, path);
    assert.equal(await statusOf(path, { "x-token": "wrong", "if-none-match": headers.etag }, "HEAD"), 403, path);
  }
});

describe("compression", () => {
  test("the client's weights choose the encoding, and brotli wins a tie", async () => {
    for (const [accepted, coding] of [
      ["gzip, deflate, br, zstd", "br"],
      ["br;q=0.5, GZIP", "gzip"],
      ["*", "br"],
      ["*, br;q=0", "gzip"],
      ["gzip;q=0.5, identity", undefined],
      ["deflate", undefined],
      ["", undefined],
    ]) {
      const { headers } = await get("/small.txt", { "accept-encoding": accepted });
      assert.equal(headers["content-encoding"], coding, accepted);
    }
  });

  test("images, tiny files and files that would grow go as they are", async () => {
    server.write({ "public/noise.txt": randomBytes(2000) });
    for (const path of ["/photo.JPG", "/index.html", "/noise.txt"]) {
      assert.equal((await get(path, { "accept-encoding": "gzip" })).headers["content-encoding"], undefined, path);
    }
  });

  test("a precompressed sibling is served until it is stale", async () => {
    const accept = { "accept-encoding": "gzip, br" };
    server.write({ "public/bundle.css": SMALL });
    await warm("bundle.css", accept);
    server.write({ "public/bundle.css.gz": gzipSync("from gzip") });
    assert.equal(String(gunzipSync((await get("/bundle.css", accept)).bytes)), "from gzip");
    server.write({ "public/bundle.css.br": brotliCompressSync("from brotli") });
    const { bytes, headers } = await get("/bundle.css", accept);
    assert.deepEqual(
      [String(brotliDecompressSync(bytes)), headers["content-type"]],
      ["from brotli", "text/css; charset=utf-8"],
    );
    assert.equal(await textOf("/bundle.css"), SMALL);

    fs.utimesSync(at("bundle.css"), 0, Date.now() / 1000 + 5);
    const renewed = await get("/bundle.css", accept);
    assert.equal(String(brotliDecompressSync(renewed.bytes)), SMALL);
    assert.ok(Date.parse(renewed.headers["last-modified"]) <= Date.now());
  });
});

describe("changes", () => {
  for (const size of [300, 100_000]) {
    test(`a file of ${size} bytes that is rewritten, replaced or deleted is noticed at once`, async () => {
      const name = `changing-${size}.txt`;
      const accept = { "accept-encoding": "gzip" };
      const tags = new Set();
      const replace = (text) => server.write({ [`public/${name}`]: text });
      const rewrite = (text) => fs.writeFileSync(at(name), text);
      for (const [index, change] of [replace, rewrite, replace].entries()) {
        const text = String(index).repeat(size);
        change(text);
        // Neither the size nor the time of modification gives the change away.
        fs.utimesSync(at(name), 1, 1);
        const plain = await get(`/${name}`);
        assert.equal(plain.text, text);
        assert.equal(String(gunzipSync((await warm(name, accept)).bytes)), text);
        tags.add(plain.headers.etag);
      }
      assert.equal(tags.size, 3);
      fs.chmodSync(at(name), 0);
      assert.equal(await statusOf(`/${name}`), 403);
      fs.chmodSync(at(name), 0o644);
      await warm(name);
      fs.rmSync(at(name));
      assert.equal(await statusOf(`/${name}`), 404);
    });
  }

  test("a link or a directory on the way that is swapped is noticed at once", async () => {
    server.write({ "public/v1/page.txt": "one", "public/v2/page.txt": "two", "public/v3/page.txt": "three" });
    fs.symlinkSync("v1", at("current"));
    assert.equal((await warm("current/page.txt")).text, "one");
    fs.symlinkSync("v2", at("next"));
    fs.renameSync(at("next"), at("current"));
    assert.equal(await textOf("/current/page.txt"), "two");
    fs.renameSync(at("v2"), at("retired"));
    fs.renameSync(at("v3"), at("v2"));
    assert.equal(await textOf("/current/page.txt"), "three");
  });

  test("a cached file is not read again", async () => {
    const [worker] = server.children("worker");
    const bytesRead = () => Number(/^rchar: (\d+)/.exec(fs.readFileSync(`/proc/${worker}/io`, "utf8"))[1]);
    server.write({ "public/hot.txt": "x".repeat(60_000) });
    await warm("hot.txt");
    const before = bytesRead();
    for (let count = 0; count < 5; count++) assert.equal((await get("/hot.txt")).bytes.length, 60_000);
    assert.ok(bytesRead() - before < 60_000);
  });

  test("no file stays open once its responses are over", async () => {
    const [worker] = server.children("worker");
    const open = () => descriptorsOf(worker).filter((path) => path.startsWith(at("")));
    await until(
      () => open().length === 0,
      () => `${open()} to be closed`,
    );
  });
});

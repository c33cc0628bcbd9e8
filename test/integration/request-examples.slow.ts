import assert from "node:assert/strict";
import { hash, randomBytes } from "node:crypto";
import { before, describe, test } from "node:test";
import { needsChromium, openPage } from "../support/browser.ts";
import { curl } from "../support/client.ts";
import { needs } from "../support/prerequisites.ts";
import { startExample, suiteScope } from "../support/server.ts";

test("the routing example answers curl", needs("curl"), async (t) => {
  const server = await startExample(t, "routing");
  assert.equal(
    await curl("-kL", server.url("/tables/brest/2026-03-21?unit=ft")),
    '{"port":"brest","day":"2026-03-21"}',
  );
  assert.match(await curl("-ki", "-X", "DELETE", server.url("/tides/brest/2026-03-21")), / 405 .*allow: GET, HEAD/s);
  assert.equal(await curl("-k", "-H", "host: north.example.com", server.url("/")), "This is the north region.\n");
  assert.equal(await curl("-kw", "%{http_code}", "--path-as-is", server.url("/x/..//%69nternal/a")), "403");
  const answers = await curl("-kw", "%{http_code} ", ...Array(4).fill(server.url("/address")));
  assert.equal(answers, `${"127.0.0.1\n200 ".repeat(3)}429 `);
});

test("the authentication example trades a key for a cookie, which opens its reports", needs("curl"), async (t) => {
  const server = await startExample(t, "authentication", { env: { API_KEY: "key" } });
  const [report, jar] = [server.url("/reports/annual.txt"), server.path("jar")];
  const signIn = (key) =>
    curl("-kw", "%{http_code}", "-c", jar, "-X", "POST", "-H", `x-api-key: ${key}`, server.url("/session"));
  assert.match(await curl("-kL", "-b", `session=${Date.now() + 1e6}.forged`, report), /^Send POST/);
  assert.equal(await signIn("wrong"), "403");
  assert.equal(await signIn("key"), "204");
  assert.match(await curl("-k", "-b", jar, report), /^Revenue/);
  assert.ok(new Date(JSON.parse(await curl("-k", "-b", jar, server.url("/session"))).expires) > new Date());
});

describe("the forms, uploads and streaming examples", () => {
  const scope = suiteScope();
  const large = randomBytes(3_000_000);
  let forms;
  let uploads;
  let streaming;

  before(async () => {
    [forms, uploads, streaming] = await Promise.all(
      ["forms", "uploads", "streaming"].map((name) => startExample(scope, name)),
    );
    uploads.write({ "large.bin": large, "two.txt": "a\nb\n" });
  });

  test("answer curl", needs("curl"), async () => {
    const book = (data) => curl("-kd", data, forms.url("/bookings"));
    assert.equal(await book("name=Four&extra=cake&extra=pony"), '{"name":"Four","seats":2,"extras":["cake"]}');
    assert.match(await book("name=Four"), /has a booking already/);
    assert.equal(await book("name=Five&seats=40"), 'the parameter "seats" must be a whole number from 1 to 12\n');

    const sums = await curl(
      "-k",
      "--http1.1",
      "-F",
      "label=x",
      "-F",
      `files=@${uploads.path("large.bin")}`,
      uploads.url("/checksums"),
    );
    assert.deepEqual(JSON.parse(sums), {
      label: "x",
      files: [{ filename: "large.bin", size: large.length, sha256: hash("sha256", large) }],
    });
    const counted = await curl("-kT", uploads.path("two.txt"), uploads.url("/lines"));
    assert.deepEqual(JSON.parse(counted), { lines: 2, sha256: hash("sha256", "a\nb\n") });

    assert.equal(await curl("-k", streaming.url("/squares.csv?rows=2")), "n,square\n1,1\n2,4\n");
  });

  test("work in Chromium", needsChromium, async (t) => {
    const page = await openPage(t);
    const submit = async (path) => {
      await Promise.all([page.waitForURL(`**${path}`), page.click("button")]);
      return JSON.parse(await page.textContent("pre"));
    };

    await page.goto(forms.url("/"));
    await page.fill("[name=name]", "Größe & 5 = €");
    await page.fill("[name=seats]", "4");
    for (const box of await page.locator("[name=extra]").all()) await box.check();
    assert.deepEqual(await submit("/bookings"), { name: "Größe & 5 = €", seats: 4, extras: ["window", "cake"] });

    await page.goto(uploads.url("/"));
    assert.deepEqual(await submit("/checksums"), { files: [] });
    await page.goto(uploads.url("/"));
    await page.fill("[name=label]", "Bücher");
    await page.setInputFiles("[name=files]", { name: 'ü "1".bin', mimeType: "image/png", buffer: large });
    const file = { filename: 'ü "1".bin', size: large.length, sha256: hash("sha256", large) };
    assert.deepEqual(await submit("/checksums"), { label: "Bücher", files: [file] });

    await page.goto(streaming.url("/"));
    assert.match(await page.textContent("li:nth-child(2)"), /^\d{4}-\d\d-\d\dT/);
  });
});

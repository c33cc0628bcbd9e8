import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { buffer } from "node:stream/consumers";
import { after, test } from "node:test";
import WebSocket from "ws";
import { needsChromium, openPage } from "../support/browser.ts";
import { needsPostgres, startPostgres } from "../support/postgres.ts";
import { skipFileIfUnmet } from "../support/prerequisites.ts";
import { startExample } from "../support/server.ts";
import { until } from "../support/wait.ts";

const PASSWORD = "a long password";
const NAME_WORKER = `
import { on, worker } from "redoubt";
on("request", (req) => req.setHeader("x-worker", worker.id));
`;

await skipFileIfUnmet(needsPostgres);
const postgres = await startPostgres({ after });
const server = await startExample({ after }, "notes", {
  env: { DATABASE_URL: postgres.url, SESSION_SECRET: randomBytes(32).toString("base64") },
  files: { "name-worker.ts": NAME_WORKER },
  edit: (config) => `workers 2\nload name-worker.ts\n${config}\nhttp_body_max 20k`,
});

async function post(path, fields, headers = {}) {
  const form = new FormData();
  for (const [name, value] of Object.entries(fields)) form.set(name, value);
  const encoded = new Response(form);
  const type = { "content-type": encoded.headers.get("content-type") };
  return server.request(path, { method: "POST", body: await encoded.bytes(), headers: { ...type, ...headers } });
}

/** Resolves with the headers that the new account's browser would send. */
async function signUp(name) {
  const { headers } = await post("/sign-up", { name, password: PASSWORD });
  return { cookie: headers["set-cookie"][0].split(";")[0] };
}

async function listen(t, headers) {
  const socket = new WebSocket(server.url("/live"), { headers, rejectUnauthorized: false });
  const listener = { socket, messages: [] };
  socket.on("upgrade", (response) => (listener.worker = response.headers["x-worker"]));
  socket.on("message", (message) => listener.messages.push(String(message)));
  await once(socket, "open");
  t.after(() => socket.terminate());
  return listener;
}

const [owner, stranger] = [await signUp("owner"), await signUp("stranger")];

test("in Chromium, a note and its attachment appear live in another window", needsChromium, async (t) => {
  const page = await openPage(t);
  const problems = [];
  page.context().on("console", (message) => problems.push(message.text()));
  page.context().on("weberror", (error) => problems.push(error.error().message));
  const press = (target, name) => target.getByRole("button", { name }).press("Enter");
  const enter = async (button) => {
    await page.getByLabel("Name").fill("Writer");
    await page.getByLabel("Password").fill(PASSWORD);
    await press(page, button);
  };

  // Once a note is saved, the page empties the form and takes the focus back to it.
  const addNote = async () => {
    await press(page, "Add note");
    await page.waitForFunction(() => document.forms.compose.elements.text.value === "");
  };

  await page.goto(server.url("/"));
  await enter("Create an account");
  await page.getByText("No notes yet.").waitFor();
  const other = await page.context().newPage();
  await other.goto(server.url("/"));
  await other.getByText("Live", { exact: true }).waitFor();

  const text = `<img src=x onerror="alert(1)"> & milk`;
  const attachment = { name: "l'été <1>.bin", mimeType: "text/html", buffer: randomBytes(10_000) };
  await page.getByLabel("Note", { exact: true }).fill(text);
  await page.getByLabel("Attachment").setInputFiles(attachment);
  await addNote();
  assert.equal(await other.locator("article p").textContent(), text);
  const [download] = await Promise.all([
    other.waitForEvent("download"),
    other.getByText(attachment.name).press("Enter"),
  ]);
  assert.match(download.suggestedFilename(), /^l'été .1.\.bin$/);
  assert.deepEqual(await buffer(await download.createReadStream()), attachment.buffer);

  await page.getByLabel("Note", { exact: true }).fill("no attachment");
  await addNote();
  await other.getByText("no attachment").waitFor();
  assert.equal(await other.locator("article a").count(), 1);

  await press(page, "Sign out");
  await page.waitForURL("**/sign-in");
  assert.deepEqual(await page.context().cookies(), []);
  await enter("Sign in");
  await page.getByText("Live", { exact: true }).waitFor();
  // In one step, because going live replaces the list.
  await page.evaluate(() => {
    const articles = [...document.querySelectorAll("article")];
    articles
      .find(({ textContent }) => textContent.includes("milk"))
      .querySelector("button")
      .click();
  });
  await other.getByText("milk").waitFor({ state: "detached" });
  assert.deepEqual(await other.locator("article p").allTextContents(), ["no attachment"]);
  assert.deepEqual(problems, []);

  await other.getByLabel("Note", { exact: true }).fill("a draft");
  await other.getByLabel("Attachment").setInputFiles({ ...attachment, buffer: Buffer.alloc(30_000) });
  await press(other, "Add note");
  assert.match(await other.getByRole("alert").textContent(), /under 4 MB/);
  assert.equal(await other.getByLabel("Note", { exact: true }).inputValue(), "a draft");
});

test("a change reaches its owner's sockets in every worker, and nobody else's", async (t) => {
  const listeners = [];
  while (new Set(listeners.map(({ worker }) => worker)).size < 2) {
    assert.ok(listeners.push(await listen(t, owner)) < 100, "one worker took every connection");
  }
  const outsider = await listen(t, stranger);
  await post("/notes", { text: "for the owner" }, owner);
  await until(() => listeners.every(({ messages }) => messages.length === 1), "every socket to hear of the note");
  outsider.socket.close();
  await once(outsider.socket, "close");
  assert.deepEqual(outsider.messages, []);
});

test("without a session there are no notes and no socket", async (t) => {
  for (const headers of [{}, { cookie: owner.cookie.replace("=e", "=f") }]) {
    assert.equal((await server.request("/notes", { headers })).headers.location, "/sign-in");
    await assert.rejects(listen(t, headers), /302/);
  }
});

test("another account, or another site, can neither read nor delete a note", async () => {
  await post("/notes", { text: "private", attachment: new File(["contents"], "a.txt") }, owner);
  const [{ id }] = await postgres.query("select id from notes.note where text = 'private'");
  assert.doesNotMatch((await server.request("/", { headers: stranger })).text, /private/);
  assert.equal((await server.request(`/notes/${id}/attachment`, { headers: stranger })).status, 404);
  await post(`/notes/${id}/delete`, {}, stranger);
  assert.equal((await post(`/notes/${id}/delete`, {}, { ...owner, origin: "https://other.example" })).status, 403);
  assert.equal((await server.request(`/notes/${id}/attachment`, { headers: owner })).text, "contents");
});

test("a wrong password, a taken name and a short password are refused with the reason", async () => {
  for (const [path, name, password, expected, reason] of [
    ["/sign-in", "owner", "not the password", 403, /is wrong/],
    ["/sign-up", "OWNER", PASSWORD, 409, /is taken/],
    ["/sign-up", "newcomer", "short", 400, /from 8 to 256/],
  ]) {
    const { status, text, headers } = await post(path, { name, password });
    assert.deepEqual([status, headers["set-cookie"]], [expected, undefined]);
    assert.match(text, reason);
  }
});

test("two accounts with one password have different hashes", async () => {
  const rows = await postgres.query("select distinct hash from notes.account where name in ('owner', 'stranger')");
  assert.equal(rows.length, 2);
});

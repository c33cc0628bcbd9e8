// Follows the tutorial and the README, as they are written.
import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { test } from "node:test";
import { request } from "../../support/client.ts";
import { needs } from "../../support/prerequisites.ts";
import { launch, shellEnvironment, succeed } from "../../support/programs.ts";
import { makeDirectory, redoubt, repository } from "../../support/server.ts";

/** Each fenced block, with the paragraph that leads up to it. */
function blocksOf(page) {
  const text = readFileSync(join(repository, page), "utf8");
  return [...text.matchAll(/^((?:[^`\n].*\n|`[^`].*\n)*)\n```(\w*).*\n(.*?\n(?:.*\n)*?)```$/gm)].map(
    ([, lead, language, code]) => ({
      lead: lead.replaceAll("\n", " ").trim(),
      language,
      code,
    }),
  );
}

async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await server[Symbol.asyncDispose]();
  return String(port);
}

test("the tutorial's edits and commands give what it says", needs("npm", "curl"), async (t) => {
  const port = await freePort();
  const env = {
    PATH: `${join(repository, "bin")}:${shellEnvironment.PATH}`,
    REDOUBT_PORT: port,
    NO_PROXY: "*",
    no_proxy: "*",
  };
  let cwd = makeDirectory();
  let dev;
  let compared = 0;

  async function edit({ lead, code }) {
    const [, anchor, file] = /Add this (?:to the end of|above `(.+?)` in) `([^`]+)`:$/.exec(lead);
    const text = readFileSync(join(cwd, file), "utf8");
    writeFileSync(
      join(cwd, file),
      anchor ? text.replace(new RegExp(`^\\t${anchor}`, "m"), (line) => code + line) : text + code,
    );
    assert.equal((await dev.waitFor(/"(reloaded|reload failed.*)"/))[1], "reloaded");
  }

  async function type(command, expected) {
    if (command.startsWith("cd ")) {
      cwd = join(cwd, command.slice(3));
    } else if (command === "npm run dev") {
      dev = launch(t, command.split(" "), { cwd, env });
      await dev.listening();
    } else {
      const output = await succeed(["sh", "-c", command.replaceAll(":8888", `:${port}`)], { cwd, env });
      if (expected) assert.equal(output.trim(), expected);
      if (expected) compared++;
    }
  }

  for (const block of blocksOf("docs/guides/first-project.md")) {
    if (block.lead.includes("Add this")) await edit(block);
    if (block.language !== "console") continue;
    for (const [, command, output] of block.code.matchAll(/^\$ (.*)\n((?:[^$].*\n)*)/gm))
      await type(command, output.trim());
  }
  assert.equal(compared, 6);
  assert.match(dev.output(), /denied reading .*passwd.*unveil/);
  await succeed([join(repository, "node_modules/.bin/tsc"), "--typeRoots", join(repository, "node_modules/@types")], {
    cwd,
  });
});

test("the README's application answers under the README's configuration", async (t) => {
  const named = blocksOf("README.md").flatMap(({ lead, code }) => {
    const [, name] = /`(app\.ts|redoubt\.conf)`/.exec(lead) ?? [];
    return name ? [[name, code.replace(/(bind \S+) \d+/, "$1 0")]] : [];
  });
  const cwd = makeDirectory(Object.fromEntries(named));
  const url = await launch(t, [redoubt, "run", "-c", "redoubt.conf"], { cwd }).listening();
  assert.equal((await request(url)).text, "Hello, World!");
  const headers = { "content-type": "application/x-www-form-urlencoded" };
  const { status, text } = await request(`${url}/greet`, { method: "POST", headers, body: "name=Ada" });
  assert.deepEqual({ status, text }, { status: 201, text: `{"hello":"Ada"}` });
});

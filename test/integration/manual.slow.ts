// Runs `redoubt check` on every configuration that the manual shows. CONTRIBUTING.md says how to write one.
import assert from "node:assert/strict";
import { mkdirSync, writeFileSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { describe, test } from "node:test";
import { directives } from "../../settings/directives/index.ts";
import { makeCertificate, makeCrl } from "../support/certificates.ts";
import { pages, parse } from "../support/manual.ts";
import { needsRoot } from "../support/prerequisites.ts";
import { makeDirectory, runCommand } from "../support/server.ts";

const blocks = pages.flatMap((page) => parse(page).blocks);
const ca = await makeCertificate({ name: "CA", ca: true });
const leaf = await makeCertificate({ name: "example.com", issuer: ca });
const crl = await makeCrl(ca, []);

const WRAPPERS = {
  domain: (code) => `domain * {\nattach https\n${code}}\n`,
  route: (code) => WRAPPERS.domain(`route / {\nhandler index\n${code}}\n`),
};

const STAFF = `validator isStaff function isStaff
authentication staff {
authentication_type request
authentication_validator isStaff
}
`;

/** What the paths behind a directive hold, in their order. A directory holds nothing. */
const DIRECTORY = undefined;
const NAMED_PATHS = [
  [/^\s*certfile (.+)/gm, leaf.cert + ca.cert],
  [/^\s*error_page [\d ]+(\S+)/gm, "a page"],
  [/^\s*certkey (.+)/gm, leaf.key],
  // In an app's block, ".." leads from its directory back here.
  [/^\s*secret \S+ (?:\.\.\/)?(\S+)/gm, "made-up-value"],
  [/^\s*acme_dns_key (.+)/gm, "hmac-sha256:example:c2VjcmV0"],
  [/^\s*(?:client_verify|proxy_ca|acme_ca) (\S+)(?: (\S+))?/gm, ca.cert, crl],
  [/^\s*(?:root|unveil|http_body_disk_path|filemap \S+) (\S+)/gm, DIRECTORY],
];

/** Adds what a block leaves out, and takes out what depends on the host. */
function complete({ code, options }, directory) {
  const scope = options.find((option) => !option.startsWith("files="));
  assert.ok(scope === undefined || Object.hasOwn(WRAPPERS, scope), `unknown option ${scope}`);
  let text = scope ? WRAPPERS[scope](code) : code;
  const has = (pattern) => new RegExp(`^\\s*${pattern}`, "m").test(text);
  if (!has("(server|bind|domain) ")) text += WRAPPERS.domain("");
  if (has("attach https\\b") && !has("server https ")) text += "server https {\nbind 127.0.0.1 0\n}\n";
  if (/ staff\b(?!\.)/.test(text) && !has("(authentication|basic_auth) staff ")) text += STAFF;
  if (!has("load ")) text += "load app.ts\n";
  return relocate(text, directory)
    .replace(/^(\s*bind \S+) (?:80|443)\b/gm, "$1 0")
    .replace(/^(\s*runas) [a-z]\S*/gm, (_, directive, offset) => `${directive} ${60_000 + offset}`);
}

const relocate = (text, directory) => text.replace(/(?<=^|\s|unix:)\/(srv|var|run|data)\b/g, `${directory}/$1`);

/** A module in which every word of the configuration is a function, and `a.b` a method. */
function moduleFor(text) {
  const names = new Set(text.match(/\b(?!asset_|configure\b|then\b)[A-Za-z_]\w*/g));
  const methods = [...text.matchAll(/\.([A-Za-z_]\w*)/g)].map(([, name]) => name);
  return `const anything = () => true;
for (const name of ${JSON.stringify(methods)}) anything[name] ??= anything;
export { ${[...names].map((name) => `anything as ${name}`).join(", ")} };\n`;
}

function makeFiles(text, options, directory) {
  function make(name, content) {
    const path = resolve(directory, name.replace(/\s+#.*/, "").replaceAll('"', ""));
    if (!path.startsWith(`${directory}/`)) return;
    mkdirSync(content === DIRECTORY ? path : dirname(path), { recursive: true });
    if (content !== DIRECTORY) writeFileSync(path, content);
  }
  for (const [pattern, ...contents] of NAMED_PATHS) {
    for (const [, ...names] of text.matchAll(pattern)) {
      for (const [index, name] of names.entries()) if (name) make(name, contents[index]);
    }
  }
  for (const [, name] of text.matchAll(/^\s*load (\S+)/gm)) make(name, moduleFor(text));
  for (const name of options.flatMap((option) => /^files=(.*)/.exec(option)?.[1].split(",") ?? [])) {
    make(relocate(name, directory), name.endsWith("/") ? DIRECTORY : "");
  }
  make("redoubt.conf", text);
}

async function assertValid(args, cwd, text) {
  const variables = [...text.matchAll(/\$\{(\w+)\}/g)].map(([, name]) => [name, "value"]);
  const env = { PATH: process.env.PATH, ...Object.fromEntries(variables) };
  const { status, stdout, stderr } = await runCommand(["check", ...args], { cwd, env });
  const report = `${stdout}${stderr}\n${text}`;
  assert.equal(status, 0, report);
  assert.match(stdout, / is valid/, report);
  assert.doesNotMatch(stdout + stderr, /redoubt\.conf:\d+:/, report);
}

test("no configuration is shown in a block that is not checked", () => {
  const names = new Set(directives.map(({ name }) => name));
  // Code has words such as `return` too, but not only such lines.
  function looksLikeConfiguration({ code, language }) {
    const lines = code.split("\n").filter((line) => !/^\s*(#|\}?\s*$)/.test(line));
    const matching = lines.filter((line) => names.has(/^\s*(\w+) [^=]/.exec(line)?.[1]) && !line.endsWith(";"));
    return language !== "mermaid" && matching.length > lines.length / 2;
  }
  const checked = blocks.filter(({ language }) => language === "conf");
  assert.ok(checked.filter(looksLikeConfiguration).length > 20, "the configurations were not found");
  const unchecked = blocks.filter(
    (block) => !checked.includes(block) && (!block.language || looksLikeConfiguration(block)),
  );
  assert.deepEqual(
    unchecked.map(({ at }) => at),
    [],
    "give each block a language, which for a configuration is conf",
  );
});

describe("each configuration passes redoubt check", { concurrency: 2 }, () => {
  for (const block of blocks.filter(({ language }) => language === "conf")) {
    const directory = makeDirectory();
    const text = complete(block, directory);
    // Without a listener of its own, it has ports 443 and 80.
    test(block.at, /^\s*bind/m.test(text) ? {} : needsRoot, async () => {
      makeFiles(text, block.options, directory);
      await assertValid(["-c", "redoubt.conf"], directory, text);
    });
  }
  for (const { at, code } of blocks.filter(({ code }) => /^export (const|function) configure\b/m.test(code))) {
    test(at, () => assertValid(["app.ts"], makeDirectory({ "app.ts": code, "public/index.html": "" }), code));
  }
});

// What `serve` and `init` make of a project.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { mkdirSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { describe, test } from "node:test";
import { cachesOf } from "../../cli/serve/caches.ts";
import { findEntry } from "../../cli/serve/entry.ts";
import { outsideLibrariesOf } from "../../cli/serve/packages.ts";
import { expandWord, splitScript } from "../../cli/serve/shell-script.ts";
import { makeDirectory } from "../support/server.ts";

const FILES = {
  "server.js": "",
  "src/main.ts": "",
  "bin/www": "#!/usr/bin/env node",
  "bin/up.sh": "#!/bin/sh",
  "api/package.json": `{ "scripts": { "start": "node ." }, "main": "lib/app" }`,
  "api/lib/app.js": "",
  "node_modules/@web/kit/package.json": `{ "bin": { "kit": "./bin/kit" } }`,
  "node_modules/@web/kit/bin/kit": "#!/usr/bin/env node",
  // As pnpm writes it.
  "node_modules/.bin/kit": "#!/bin/sh",
};

function entryOf(manifest, files = FILES) {
  const text = JSON.stringify({ dependencies: { "@web/kit": "1" }, ...manifest });
  return findEntry({ directory: makeDirectory({ ...files, "package.json": text }) }, { PORT: "3000" }, "serve");
}
const starting = (start, others) => entryOf({ scripts: { start, ...others } });
const commandOf = ({ options, script, args }) => [...options, script, ...args].join(" ");

describe("a start script", () => {
  const others = { serve: "node server.js one", loop: "npm run loop" };
  for (const [start, command, environment = {}] of [
    ["node server.js", "server.js"],
    ["node ./server --verbose", "server.js --verbose"],
    ["node ./bin/www", "bin/www"],
    ["./bin/www", "bin/www"],
    ["node --max-old-space-size=512 -r dotenv/config server.js", "--max-old-space-size=512 -r dotenv/config server.js"],
    ["node --watch --inspect=9229 server.js", "server.js"],
    ["kit start -p $PORT", "node_modules/@web/kit/bin/kit start -p 3000"],
    [`npx --yes kit start -p \${OTHER:-80} $NONE`, "node_modules/@web/kit/bin/kit start -p 80"],
    ["./node_modules/.bin/kit", "node_modules/@web/kit/bin/kit"],
    ["pnpm exec kit", "node_modules/@web/kit/bin/kit"],
    [`A=1 B='x y' exec node server.js`, "server.js", { A: "1", B: "x y" }],
    [`cross-env O="$O --trace-warnings" node server.js`, "server.js", { O: " --trace-warnings" }],
    [`cross-env-shell A=1 "node server.js"`, "server.js", { A: "1" }],
    ["export A=1 && node server.js $A", "server.js 1", { A: "1" }],
    ["set A=1&& node server.js", "server.js", { A: "1" }],
    ["A=1 npm run -s serve -- two", "server.js one two", { A: "1" }],
    ["yarn serve --two", "server.js one --two"],
    ["node --run serve -- two", "server.js one two"],
    ["cd api && npm start", "lib/app.js"],
    ["npm start --prefix api", "lib/app.js"],
    ["tsx watch --tsconfig t.json src/main.ts x", "src/main.ts x"],
    ["ts-node -T -P t.json -r tsconfig-paths/register src/main", "src/main.ts"],
    ["node --import tsx --loader=ts-node/esm src/main.ts", "src/main.ts"],
    ["nodemon -w src -e js --legacy-watch server.js", "server.js"],
    [`nodemon --exec "ts-node --files" src/main.ts`, "src/main.ts"],
    ["node dist/main.js", "src/main.ts"],
  ]) {
    test(start, () => {
      const entry = starting(start, others);
      assert.equal(commandOf(entry), command);
      assert.deepEqual(entry.environment, environment);
    });
  }

  test("names its files of variables", () => {
    const start = "dotenv -e a.env -- node --env-file b.env --env-file-if-exists=c.env server.js";
    assert.deepEqual(starting(start).environmentFiles, ["a.env", "b.env"]);
  });

  test("says which steps are not run", () => {
    const entry = starting("db migrate && node server.js 2>&1 | pretty -c", { prestart: "npm run build" });
    assert.equal(commandOf(entry), "server.js");
    assert.match(entry.notices.join("\n"), /first: npm run build\n.*first: db migrate\n.*without: \| pretty -c$/);
  });

  test("yields to one for production only if it runs a tool", () => {
    assert.equal(commandOf(starting("kit start", { "start:prod": "node dist/main" })), "src/main.ts");
    assert.equal(commandOf(starting("node server.js", { "start:prod": "node dist/main" })), "server.js");
    assert.match(commandOf(starting("kit start", { "start:prod": "pm2 start" })), /kit start$/);
  });

  for (const [start, reason] of [
    ["node a.js & node server.js", /"&" needs a shell/],
    ["node server.js > log", /">" needs a shell/],
    [`node server.js "$(date)"`, /needs a shell/],
    ["pm2 start", /no installed package has the command "pm2"/],
    ["./bin/up.sh", /not a Node program/],
    ["node -e 1", /names no script/],
    ["node build/web.js", /there is no "build\/web.js"/],
    ["npm run loop", /runs itself/],
    ["npm run absent", /there is no script "absent"/],
    ["npm start -w api", /npm's -w is not understood/],
  ]) {
    test(`${start} is refused, with what to write`, () => {
      assert.throws(() => starting(start, others), reason);
      assert.throws(() => starting(start, others), /"node FILE":\n {2}redoubt serve \S*server\.js\n/);
    });
  }

  test("is split into words as sh does it", () => {
    const script = [
      String.raw`a "b c" 'd "e' f\ g "h\"\$A" '$A' $A "$A" x$B"$B"y $NONE ""`,
      `\${NONE:-z} "i\\j" k#l # m`,
    ].join(" ");
    const variables = { A: "1 2", B: "3" };
    const printed = execFileSync("sh", ["-c", `printf '%s\\n' ${script}`], { env: variables, encoding: "utf8" });
    const words = splitScript(script)[0].words.flatMap((word) => expandWord(word, variables));
    assert.deepEqual(words, printed.split("\n").slice(0, -1));
  });
});

describe("without a start script", () => {
  test("server.js, main and index.js are tried in turn", () => {
    assert.equal(entryOf({ main: "src/main.ts" }).script, "server.js");
    assert.equal(entryOf({ main: "lib" }, { "lib/index.js": "", "index.js": "" }).script, "lib/index.js");
    assert.equal(entryOf({}, { "index.js": "" }).script, "index.js");
  });

  test("what a build has made is suggested, and not run", () => {
    assert.throws(
      () => entryOf({}, { ".output/server/index.mjs": "" }),
      /redoubt serve \S*\.output\/server\/index\.mjs$/,
    );
    assert.throws(() => entryOf({ scripts: { build: "x" } }, {}), /Build the project/);
  });
});

test("caches are found in hidden directories alone, and never through a link", () => {
  const names = [".cache/a", ".kit/package.json", "node_modules/.cache/a", "out/.kit/cache/a", "out/server.js"];
  const code = ["cache/index.js", "src/cache/index.js", ".yarn/cache/a.zip", ".github/a", ".file/cache"];
  const directory = makeDirectory(Object.fromEntries([...names, ...code].map((name) => [name, ""])));
  mkdirSync(join(directory, ".link"));
  symlinkSync("../src", join(directory, ".link/cache"));
  assert.deepEqual(cachesOf({ directory, script: "out/server.js" }), [
    ".cache",
    ".kit/cache",
    "node_modules/.cache",
    "out/.kit/cache",
  ]);
});

test("a workspace's member gets the packages that it depends on, and not its neighbours", () => {
  const top = makeDirectory({
    "node_modules/lib/package.json": "{}",
    "apps/web/package.json": `{ "dependencies": { "lib": "1", "ui": "1" } }`,
    "apps/admin/package.json": "{}",
    "packages/ui/package.json": `{ "dependencies": { "colours": "1" } }`,
    "packages/colours/package.json": "{}",
    "alone/package.json": `{ "dependencies": { "lib": "1" } }`,
    "alone/node_modules/lib/package.json": "{}",
  });
  for (const path of ["apps/web", "apps/admin", "packages/ui", "packages/colours"]) {
    symlinkSync(`../${path}`, join(top, "node_modules", path.split("/")[1]));
  }
  assert.deepEqual(outsideLibrariesOf(join(top, "apps/web")), [
    "../../node_modules",
    "../../packages/ui",
    "../../packages/colours",
  ]);
  assert.deepEqual(outsideLibrariesOf(join(top, "alone")), []);
});

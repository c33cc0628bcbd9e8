// TypeScript in apps. Most of it runs Node with the file that the parent makes every app load first.
import assert from "node:assert/strict";
import { join } from "node:path";
import { describe, test } from "node:test";
import { siteWithApps } from "../support/apps.ts";
import { childrenOf } from "../support/processes.ts";
import { hostNode } from "../support/programs.ts";
import { makeDirectory, repository, runCommand, startServer } from "../support/server.ts";
import { projects, writeProject } from "../support/typescript-projects.ts";
import { until } from "../support/wait.ts";

const preload = join(repository, "dist/processes/app/main.cjs");
const runtimes = { "the pinned Node": process.execPath, "the host's Node": hostNode };

for (const [runtime, program] of Object.entries(runtimes)) {
  const run = (cwd, ...args) => runCommand(["--require", preload, ...args], { program, cwd });
  async function printed(directory, ...args) {
    const { status, stdout, stderr } = await run(directory, ...args);
    assert.deepEqual({ status, stderr }, { status: 0, stderr: "" });
    return JSON.parse(stdout);
  }

  describe(`on ${runtime}`, { concurrency: 2 }, () => {
    for (const [name, project] of Object.entries(projects)) {
      test(name, async () => {
        const directory = writeProject(makeDirectory(), project, "console.log(JSON.stringify(result));");
        assert.deepEqual(await printed(directory, "main.ts"), project.expected);
      });
    }

    test("the script is the main module, and its threads and children run TypeScript", async () => {
      const directory = makeDirectory({
        "package.json": "{}",
        "kind.ts": "export enum Kind { Thread, Child }",
        "thread.ts": `import { parentPort } from "node:worker_threads"; import { Kind } from "./kind"; parentPort.postMessage(Kind[0]);`,
        "child.ts": `import { Kind } from "./kind"; process.send(Kind[1], () => process.disconnect());`,
        "main.ts": `
          import { fork } from "node:child_process"; import { once } from "node:events"; import { Worker } from "node:worker_threads";
          const others = [new Worker(__dirname + "/thread.ts"), fork(__dirname + "/child.ts")];
          Promise.all(others.map((each) => once(each, "message"))).then((messages) =>
            console.log(JSON.stringify([require.main === module, ...messages.map(([first]) => first)])));`,
      });
      assert.deepEqual(await printed(directory, "main.ts"), [true, "Thread", "Child"]);
    });

    test("a script in JavaScript may start TypeScript", async () => {
      const directory = makeDirectory({
        "start.js": `require("./main.ts");`,
        "main.ts": "enum A { a = 7 } console.log(A.a);",
      });
      assert.equal(await printed(directory, "start.js"), 7);
    });

    test("CommonJS may import TypeScript, even once the compiler has gone", async () => {
      const directory = makeDirectory({
        "package.json": `{ "type": "commonjs" }`,
        "late.mts": "export enum Late { Value = 4 }",
        "main.ts": `enum A {} setTimeout(async () => console.log((await import("./late.mjs")).Late.Value), 2100);`,
      });
      assert.equal(await printed(directory, "main.ts"), 4);
    });

    test("JavaScript gets no hooks", async () => {
      const directory = makeDirectory({
        "tsconfig.json": "{}",
        "other.ts": "",
        "main.js": `
          let code; try { require("./other"); } catch (error) { code = error.code; }
          console.log(JSON.stringify([code, Object.keys(require.cache).filter((path) => path.includes("/dist/"))]));`,
      });
      assert.deepEqual(await printed(directory, "main.js"), ["MODULE_NOT_FOUND", [preload]]);
    });

    test("the tsconfig counts even where Node could run the code", async () => {
      const directory = makeDirectory({
        "tsconfig.json": `{ "extends": "./base.json" }`,
        "base.json": `{ "compilerOptions": { "target": "ES2020" } }`,
        "main.ts": "class A { a?: number } console.log(Object.keys(new A()).length);",
      });
      assert.equal(await printed(directory, "main.ts"), 0);
    });

    test("an app's own loader gets the source as it was written", async () => {
      const directory = makeDirectory({
        "register.js": `
          const old = require.extensions[".ts"] ?? require.extensions[".js"];
          require.extensions[".ts"] = (module, path) => {
            const compile = module._compile;
            module._compile = (source) => compile.call(module, "console.log(" + JSON.stringify(JSON.stringify(source)) + ")", path);
            old(module, path);
          };`,
        "main.ts": "enum A { a }",
      });
      assert.equal(await printed(directory, "--require", "./register.js", "main.ts"), "enum A { a }");
    });

    for (const [mistake, files, message] of [
      [
        "a syntax error",
        { "main.ts": "import './bad';", "bad.ts": "enum A {}\nlet a: = 1;" },
        /\/bad\.ts:2:8: Type expected/,
      ],
      ["a missing import", { "main.ts": "import './absent';" }, /Cannot find module .*absent.*main\.ts/s],
      ["a malformed tsconfig", { "tsconfig.json": `{\n"a": 1\n"b": 2}` }, /tsconfig\.json:3:1: ',' expected/],
      ["a missing extends", { "tsconfig.json": `{ "extends": "@x/y" }` }, /tsconfig\.json: File '@x\/y' not found/],
      [
        "a decorator that would be dropped",
        { "main.ts": "class A { m(@B b) {} }" },
        /main\.ts:1:13: .*experimentalDecorators/,
      ],
    ]) {
      test(`${mistake} is reported with its place`, async () => {
        const { status, stderr } = await run(makeDirectory({ "main.ts": "enum A {}", ...files }), "main.ts");
        assert.equal(status, 1);
        assert.match(stderr, message);
        assert.ok(stderr.length < 4000, "the compiler's source is not printed");
      });
    }
  });
}

test("it all works in the sandbox, on either Node", async (t) => {
  const directory = makeDirectory();
  const ending = `import { createServer } from "node:http";
    createServer((_request, response) => response.end(JSON.stringify(result))).listen(3000);`;
  const cases = Object.values(runtimes).flatMap((program, index) =>
    ["metadataInCommonJs", "aliases"].map((kind) => ({ name: kind + index, project: projects[kind], program })),
  );
  for (const { name, project } of cases) writeProject(join(directory, name), project, ending);
  const blocks = cases.map(({ name, program }) => [name, `run main.ts\n node ${program}`]);
  const config = siteWithApps(Object.fromEntries(blocks), { global: "worker_start_timeout 300" });
  const server = await startServer(t, { directory, config });
  for (const { name, project } of cases) {
    assert.equal((await server.request(`/${name}/`)).text, JSON.stringify(project.expected), server.transcript);
  }
  await until(() => server.children("app").flatMap(childrenOf).length === 0, "the compilers' processes to end");
  assert.doesNotMatch(server.transcript, /sandbox (denied|does not)|Warning/);
});

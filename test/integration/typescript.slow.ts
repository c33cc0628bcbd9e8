// TypeScript in loaded modules, wherever a worker gets its code from.
import assert from "node:assert/strict";
import { chmodSync, mkdirSync } from "node:fs";
import { join } from "node:path";
import { describe, test } from "node:test";
import { startFront, startMinion } from "../support/cluster.ts";
import { needsRoot } from "../support/prerequisites.ts";
import { makeDirectory, runCommand, site, startServer } from "../support/server.ts";
import { projects, writeProject } from "../support/typescript-projects.ts";

const names = Object.keys(projects);
const tasks = `
  import { taskModule } from "redoubt";
  export async function inTask() {
    const results = {};
    for (const name of ${JSON.stringify(names)}) {
      results[name] = await taskModule(import.meta.resolve("./" + name + "/main.ts")).start(name).result;
    }
    return results;
  }`;

function writeProjects(directory) {
  for (const [name, project] of Object.entries(projects)) {
    writeProject(join(directory, "code", name), project, `export const ${name} = () => ({ result });`);
  }
  return directory;
}

const loads = names.map((name) => `load code/${name}/main.ts`).join("\n");
const options = (global = "") => ({
  config: site({
    load: "code/tasks.mjs",
    handlers: [...names, "inTask"],
    global: `${loads}\nworker_start_timeout 300\n${global}`,
  }),
  files: { "code/tasks.mjs": tasks },
});

async function answer(server, path) {
  const response = await server.request(path);
  assert.equal(response.status, 200, server.transcript);
  return JSON.parse(response.text);
}

async function checkProjects(server) {
  const expected = Object.fromEntries(names.map((name) => [name, { result: projects[name].expected }]));
  for (const name of names) assert.deepEqual({ [name]: await answer(server, `/${name}`) }, { [name]: expected[name] });
  assert.deepEqual(await answer(server, "/inTask"), expected);
}

describe("every project runs in a worker and in a task", () => {
  test("from its directory", async (t) => {
    await checkProjects(await startServer(t, { directory: writeProjects(makeDirectory()), ...options() }));
  });

  test("in a chroot, from borrowed files", needsRoot, async (t) => {
    const directory = writeProjects(makeDirectory());
    mkdirSync(join(directory, "jail"));
    chmodSync(directory, 0o700);
    await checkProjects(
      await startServer(t, { directory, ...options("privsep worker {\n root jail\n runas nobody\n}") }),
    );
  });

  test("on a minion", async (t) => {
    const front = await startFront(t, { directory: writeProjects(makeDirectory()), ...options() });
    await startMinion(t, front);
    await checkProjects(front);
  });
});

const compiled = {
  "package.json": "{}",
  "tsconfig.json": `{ "compilerOptions": { "module": "commonjs", "jsx": "react", "jsxFactory": "String", "paths": { "@/*": ["./*"] } } }`,
  "view.tsx": "export enum Word { Hello = 'hello' }\nexport const tag = <main />;",
};

test("configure is compiled, and its directives are placed by the source's lines", async (t) => {
  const app = (extra) => `import { tag, Word } from "@/view";
    enum Port { Any }

    export function configure(config) {
      config.workers(1);${extra}
      config.server("main").bind("127.0.0.1", Port.Any).tls(false);
      config.domain("*").attach("main").route("/").handler(() => [Word.Hello, tag]);
    }`;
  const server = await startServer(t, { app: app(""), files: compiled, source: ["app.ts"] });
  assert.deepEqual(await answer(server, "/"), ["hello", "main"]);

  const cwd = makeDirectory({ ...compiled, "app.ts": app(" config.wrokers(1);") });
  assert.match((await runCommand(["check", "app.ts"], { cwd })).stderr, /app\.ts:5: .*wrokers/);
});

test("a module that is compiled to CommonJS has the API and its default export, and logs the source's lines", async (t) => {
  const app = `import { reply } from "redoubt";
    import { Word } from "@/view";
    export default () => reply(201, Word.Hello);

    export function fail(): never {
      throw new Error("on purpose");
    }`;
  const server = await startServer(t, { config: site({ handlers: ["default", "fail"] }), app, files: compiled });
  const { status, text } = await server.request("/default");
  assert.deepEqual([status, text], [201, "hello"]);
  await server.request("/fail");
  assert.match((await server.waitForLog(/on purpose/)).stack, /app\.ts:6:13/);
});

test("a syntax error names its file and line", async () => {
  const files = { "redoubt.conf": site(), "app.ts": `import "./bad";`, "bad.ts": "enum A {}\nlet a: = 1;" };
  const { status, stderr } = await runCommand(["check", "-c", "redoubt.conf"], { cwd: makeDirectory(files) });
  assert.equal(status, 1);
  assert.match(stderr, /cannot load .*app\.ts: SyntaxError: .*bad\.ts:2:8: Type expected/);
});

test("a tsconfig that the sandbox hides is reported, with the line that reveals it", async (t) => {
  const files = {
    "tsconfig.json": `{ "compilerOptions": { "target": "es2020" } }`,
    "site/package.json": "{}",
    "site/app.ts": "enum A {} class B { b?: A } export const keys = () => Object.keys(new B());",
  };
  const config = (global) => site({ load: "site/app.ts", handlers: ["keys"], global });
  const server = await startServer(t, { config: config(""), files });
  const { msg } = await server.waitForLog(/compiling without/);
  assert.deepEqual(await answer(server, "/keys"), ["b"]);
  server.write({ "redoubt.conf": config(/unveil .*/.exec(msg)[0]) });
  await server.reload();
  assert.deepEqual(await answer(server, "/keys"), []);
});

test("code that Node runs keeps Node's meaning, whatever the tsconfig says", async (t) => {
  const files = {
    "package.json": "{}",
    // The compiler would refuse this.
    "tsconfig.json": `{ "extends": "absent", "compilerOptions": { "module": "commonjs", "target": "es2020" } }`,
    "effect.ts": "export const unused = 1; globalThis.effect = 'kept';",
    "both.js": "module.exports = 'JavaScript';",
    "both.ts": "export default 'TypeScript';",
    "common.cts": "exports.name = 'cts' as string;",
  };
  const app = `
    import { unused } from "./effect.ts";
    import { IncomingHttpHeaders, METHODS } from "node:http";
    import both from "./both.js";
    import { name } from "./common.cts";
    class A { field?: IncomingHttpHeaders }
    const optional = await import("not-installed").catch((error) => error.code);
    export const seen = () => [effect, both, name, Object.keys(new A()), typeof require, optional, \`@\${METHODS[0]}\`];`;
  const server = await startServer(t, { config: site({ handlers: ["seen"] }), app, files });
  assert.deepEqual(await answer(server, "/seen"), [
    "kept",
    "JavaScript",
    "cts",
    ["field"],
    "undefined",
    "ERR_MODULE_NOT_FOUND",
    "@ACL",
  ]);
});

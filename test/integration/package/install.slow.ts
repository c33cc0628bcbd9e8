// Installs the package outside the checkout, with the host's Node and npm, into prefixes of its own.
import assert from "node:assert/strict";
import { chownSync, cpSync, existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync } from "node:fs";
import { basename, join } from "node:path";
import { before, describe, test } from "node:test";
import { request } from "../../support/client.ts";
import { isRoot, needs } from "../../support/prerequisites.ts";
import { launch, ordinaryUser, succeed } from "../../support/programs.ts";
import { makeDirectory, repository, runCommand, writeFiles } from "../../support/server.ts";

/** Unoptimised code compiles in half the time. */
const env = { CXXFLAGS: "-O0 -U_FORTIFY_SOURCE" };
const install = (args, cwd) => succeed(["npm", "install", "--prefer-offline", "--no-audit", ...args], { cwd });

async function installGlobally(...args) {
  const prefix = makeDirectory();
  await install(["--global", "--prefix", prefix, ...args], prefix);
  return { prefix, redoubt: join(prefix, "bin/redoubt") };
}

async function installAsDependency(...args) {
  const directory = makeDirectory({ "package.json": `{ "private": true, "type": "module" }` });
  await install(args, directory);
  return { directory, redoubt: join(directory, "node_modules/.bin/redoubt") };
}

/** Resolves with the project's directory. */
async function assertCreatesAndServes(t, redoubt, { cwd = makeDirectory(), ...options } = {}) {
  await succeed([redoubt, "create", "shop"], { cwd, env, ...options });
  const project = join(cwd, "shop");
  const server = launch(t, [redoubt, "run"], { cwd: project, ...options, env: { ...options.env, REDOUBT_PORT: "0" } });
  const url = await server.listening();
  assert.equal((await request(`${url}/hello`)).text, "Hello, World!");
  assert.match((await request(url)).text, /shop is running/);
  assert.equal(await server.stop(), 0);
  return project;
}

/** With the compiler that the package brought, and with a mistake that only real types can find. */
async function assertTypeChecks(directory, tsc, compilerOptions) {
  writeFiles(directory, {
    "typed/tsconfig.json": JSON.stringify({
      compilerOptions: { module: "nodenext", strict: true, noEmit: true, types: ["node"], ...compilerOptions },
    }),
    "typed/app.ts": `
      import { reply, type Request } from "redoubt";
      import { startServer } from "redoubt/testing";
      export const greet = (req: Request) => reply(201, { path: req.path, startServer });
      export const wrong = (req: Request): number => req.path;`,
  });
  const { stdout } = await runCommand(["-p", "typed"], { program: tsc, cwd: directory });
  assert.match(stdout, /^typed\/app\.ts\(5,\d+\): error TS2322: [^\n]+\n$/);
}

describe("the package", { ...needs("npm", "git"), concurrency: 2 }, () => {
  let tarball;
  let gitUrl;

  before(async () => {
    const packed = makeDirectory();
    await succeed(["npm", "pack", "--pack-destination", packed], { cwd: repository });
    tarball = join(packed, readdirSync(packed)[0]);

    // The files as they are now, whether committed or not.
    const clone = makeDirectory();
    const names = await succeed(["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"], {
      cwd: repository,
    });
    for (const name of names.split("\0")) {
      if (name && existsSync(join(repository, name))) cpSync(join(repository, name), join(clone, name));
    }
    const identity = ["-c", "user.name=test", "-c", "user.email=test@example.com", "-c", "commit.gpgsign=false"];
    for (const step of [["init"], ["add", "."], ["commit", "--message", "Test"]]) {
      await succeed(["git", ...identity, ...step], { cwd: clone });
    }
    gitUrl = `git+file://${clone}`;
  });

  test("from git, globally, is compiled by its first run", async (t) => {
    const { prefix, redoubt } = await installGlobally(gitUrl);
    const project = await assertCreatesAndServes(t, redoubt);
    const libraries = join(prefix, "lib/node_modules/redoubt/node_modules");
    await assertTypeChecks(project, join(libraries, ".bin/tsc"), { typeRoots: [join(libraries, "@types")] });
  });

  test("from git, as a dependency and without scripts, is compiled by a user who cannot write to it", async (t) => {
    const { directory, redoubt } = await installAsDependency("--ignore-scripts", gitUrl);
    await assertTypeChecks(directory, join(directory, "node_modules/.bin/tsc"), { allowImportingTsExtensions: true });

    const home = join(makeDirectory(), "home");
    mkdirSync(home);
    if (isRoot) chownSync(home, ordinaryUser.uid, ordinaryUser.gid);
    else await succeed(["chmod", "-R", "a-w", directory]);
    t.after(() => succeed(["chmod", "-R", "u+w", directory]));
    const own = { ...env, HOME: home, XDG_CACHE_HOME: "" };
    await assertCreatesAndServes(t, redoubt, { cwd: home, env: own, ...ordinaryUser });
    assert.equal(readdirSync(join(home, ".cache/redoubt")).length, 1);
  });

  test("from its tarball, globally, makes a project that passes its checks when it is moved", async (t) => {
    const { prefix, redoubt } = await installGlobally(tarball);
    const origin = await assertCreatesAndServes(t, redoubt);
    await install([], origin);
    await succeed([redoubt, "info"]);
    assert.ok(!readFileSync(join(origin, "package-lock.json"), "utf8").includes(basename(prefix)));

    const project = join(makeDirectory(), "shop");
    renameSync(origin, project);
    rmSync(prefix, { recursive: true });
    await succeed(["npm", "run", "typecheck"], { cwd: project });
    assert.match(await succeed(["npm", "test"], { cwd: project }), /pass 2/);
  });

  test("from its tarball, as a dependency and without scripts, needs no compiler", async (t) => {
    const { directory, redoubt } = await installAsDependency("--ignore-scripts", tarball);
    await assertTypeChecks(directory, join(directory, "node_modules/.bin/tsc"));
    await assertCreatesAndServes(t, redoubt, { cwd: directory, env: { CXX: "no-such-compiler" } });
  });
});

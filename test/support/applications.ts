// Installs, builds and serves the applications in test/applications.
import assert from "node:assert/strict";
import { hash } from "node:crypto";
import { cpSync, existsSync, globSync, mkdirSync, readFileSync, renameSync, rmSync, statSync } from "node:fs";
import { networkInterfaces } from "node:os";
import { dirname, join } from "node:path";
import { request } from "./client.ts";
import { launch, shellEnvironment, succeed } from "./programs.ts";
import { makeDirectory, redoubt, repository, writeFiles } from "./server.ts";

export const SOURCES = join(repository, "test/applications");
/** Holds installations and builds from one run to the next. It is safe to delete. */
const CACHE = "/var/cache/redoubt-test/applications";
export const NO_TELEMETRY = { NEXT_TELEMETRY_DISABLED: "1", NUXT_TELEMETRY_DISABLED: "1", DO_NOT_TRACK: "1" };
/** npm, on the Node that will run the applications. */
const env = { ...NO_TELEMETRY, PATH: `${dirname(process.execPath)}:${shellEnvironment.PATH}` };

/** The directory that `make` fills, which lasts while the application's files that match `pattern` stay the same. */
async function cached(name, stage, pattern, make) {
  const cwd = join(SOURCES, name);
  const files = globSync(pattern, { cwd }).filter((file) => statSync(join(cwd, file)).isFile());
  const texts = files.sort().map((file) => [file, readFileSync(join(cwd, file), "latin1")]);
  const path = join(CACHE, `${name}-${stage}-${hash("sha256", JSON.stringify([process.version, texts])).slice(0, 16)}`);
  if (existsSync(path)) return path;
  for (const old of globSync(join(CACHE, `${name}-${stage}-*`))) rmSync(old, { recursive: true });
  const draft = `${path}.draft`;
  mkdirSync(draft, { recursive: true });
  cpSync(cwd, draft, { recursive: true });
  await make(draft);
  renameSync(draft, path);
  return path;
}

/** Libraries are large and nothing changes them, so they are linked where that is possible. */
async function copyLibraries(from, to) {
  const copy = (flag) => succeed(["cp", "-a", flag, join(from, "node_modules"), to]);
  await copy("--link").catch(() => copy("--remove-destination"));
}

/** The only step that has a network. No package's code runs in it. */
export function install(name) {
  const command = ["npm", "ci", "--ignore-scripts", "--prefer-offline", "--no-audit", "--no-fund"];
  return cached(name, "install", "package*.json", (cwd) => succeed(command, { cwd, env }));
}

/** A copy of the application, installed and built, with `files` added. */
export async function makeProject(name, files = {}) {
  assert.deepEqual(Object.keys(networkInterfaces()), ["lo"], "these tests must have no network; use npm run test:apps");
  const installed = await install(name);
  const built = await cached(name, "build", "**", async (cwd) => {
    await copyLibraries(installed, cwd);
    await succeed(["npm", "run", "build", "--if-present"], { cwd, env });
    rmSync(join(cwd, "node_modules"), { recursive: true });
  });
  const project = join(makeDirectory(), name);
  await succeed(["cp", "-a", built, project]);
  await copyLibraries(installed, project);
  writeFiles(project, files);
  return project;
}

/** Runs `redoubt serve` in the project, on a free port. */
export async function serve(t, project, args = [], { command = redoubt, env: given, ...options } = {}) {
  const server = launch(t, [command, "serve", "--port", "0", ...args], {
    cwd: project,
    env: { XDG_STATE_HOME: makeDirectory(), ...given },
    ...options,
  });
  const url = await server.listening();
  const send = (path, more) => request(url + path, more);
  return {
    ...server,
    url,
    request: send,
    post: (path, value) =>
      send(path, { method: "POST", headers: { "content-type": "application/json" }, body: JSON.stringify(value) }),
    async reload() {
      process.kill(server.pid, "SIGHUP");
      const [outcome] = await server.waitFor(/"reloaded"|reload failed.*/);
      assert.equal(outcome, '"reloaded"');
    },
    /** Stops it, and fails if the sandbox has denied anything or the server has complained. */
    async finish() {
      assert.equal(await server.stop(), 0, server.output());
      assert.doesNotMatch(server.output(), /the sandbox denied|"level":50/);
    },
  };
}

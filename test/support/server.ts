// Starts the real server in a directory of its own.
import { execFile, spawn } from "node:child_process";
import {
  chmodSync,
  cpSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  renameSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { createInterface } from "node:readline";
import { after } from "node:test";
import { request } from "./client.ts";
import { childrenOf, titleOf } from "./processes.ts";
import { until } from "./wait.ts";

export const repository = join(import.meta.dirname, "../..");
export const redoubt = join(repository, "bin/redoubt");

// Files that tests write must be readable by the users that children become.
process.umask(0o022);

/**
 * A configuration with one worker, app.ts, and one domain on a free port.
 * `routes` are lines for the domain; `handlers` adds a route /NAME for each name.
 */
export function site({ handlers = [], routes = "", global = "", tls = false, domain = "*", load = "app.ts" } = {}) {
  return `
workers 1
server main {
  bind 127.0.0.1 0
  tls ${tls ? "yes" : "no"}
}
${load ? `load ${load}` : ""}
${global}
domain ${domain} {
  attach main
  ${handlers.map((name) => `route /${name} {\n handler ${name}\n }`).join("\n")}
  ${routes}
}
`;
}

export function writeFiles(directory, files) {
  for (const [name, content] of Object.entries(files)) {
    const path = join(directory, name);
    mkdirSync(dirname(path), { recursive: true });
    // By rename, as deployments do it.
    writeFileSync(`${path}.draft`, content);
    renameSync(`${path}.draft`, path);
  }
}

/** A directory that is removed with everything in it when this test file's process ends. */
export function makeDirectory(files = {}) {
  const directory = mkdtempSync(join(tmpdir(), "redoubt-test-"));
  chmodSync(directory, 0o755);
  writeFiles(directory, files);
  directories.push(directory);
  return directory;
}

/** For a server's TMPDIR, since one that is killed leaves its apps' temporary directories behind. */
export function makeSharedDirectory() {
  const directory = makeDirectory();
  chmodSync(directory, 0o1777);
  return directory;
}

const directories = [];
process.on("exit", () => {
  for (const directory of directories) rmSync(directory, { recursive: true, force: true });
});

/** Runs a command of bin/redoubt to its end. */
export function runCommand(args, { program = redoubt, ...options } = {}) {
  return new Promise((resolve) => {
    execFile(program, args, { timeout: 60_000, ...options }, (error, stdout, stderr) =>
      resolve({ status: error ? (error.code ?? error.signal) : 0, stdout, stderr }),
    );
  });
}

export class TestServer {
  /** The server's own log, parsed. */
  logs = [];
  /** The other lines of its standard output. */
  lines = [];
  stderr = "";
  /** Set once it has exited. */
  exit;
  temporary = makeSharedDirectory();

  /** `config` becomes redoubt.conf, and `app` app.ts. `wrapper` is a command that bin/redoubt is passed to. */
  constructor({
    config,
    app,
    files = {},
    directory = makeDirectory(),
    source = ["-c", "redoubt.conf"],
    args = [],
    env = {},
    wrapper = [],
    command = redoubt,
    ...options
  }) {
    this.directory = directory;
    this.write({ ...(config && { "redoubt.conf": config }), ...(app && { "app.ts": app }), ...files });
    const [program, ...rest] = [...wrapper, command, "run", ...source, ...args];
    this.process = spawn(program, rest, {
      cwd: directory,
      env: { ...process.env, TMPDIR: this.temporary, ...env },
      stdio: ["ignore", "pipe", "pipe"],
      ...options,
    });
    this.pid = this.process.pid;
    createInterface(this.process.stdout).on("line", (line) => {
      if (line.startsWith("{")) this.logs.push(JSON.parse(line));
      else this.lines.push(line);
    });
    this.process.stderr.on("data", (text) => {
      this.stderr += text;
    });
    this.process.on("close", (status, signal) => {
      this.exit = { status, signal };
    });
  }

  get transcript() {
    return [...this.logs.slice(-40).map((entry) => `${entry.process}: ${entry.stack ?? entry.msg}`), this.stderr].join(
      "\n",
    );
  }

  path(name) {
    return join(this.directory, name);
  }

  write(files) {
    writeFiles(this.directory, files);
  }

  /** The lines of a file that may not exist yet. */
  linesOf(name) {
    return existsSync(this.path(name)) ? readFileSync(this.path(name), "latin1").split("\n").slice(0, -1) : [];
  }

  /** The first entry from number `since` on whose message matches. */
  waitForLog(pattern, since = 0) {
    return until(
      () => {
        const entry = this.logs.slice(since).find(({ msg }) => pattern.test(msg));
        if (!entry && this.exit) throw new Error(`the server exited before it logged ${pattern}:\n${this.transcript}`);
        return entry;
      },
      () => `${pattern} in the log:\n${this.transcript}`,
    );
  }

  /** The address of the named server, or of the first. */
  url(path = "", server = undefined) {
    const { listeners } = this.logs.findLast((entry) => entry.listeners);
    return listeners.find((listener) => !server || listener.server === server).url + path;
  }

  port(server) {
    return Number(new URL(this.url("", server)).port);
  }

  /** The path is sent exactly as given. */
  request(path, { server, ...options } = {}) {
    return request(this.url("", server), { path, ...options });
  }

  /** The pids of the children whose role matches: "worker", "worker 2", "keymgr". */
  children(role = "") {
    return childrenOf(this.pid).filter((pid) => titleOf(pid).startsWith(`redoubt: ${role}`));
  }

  /** Sends a signal, and resolves with the first line after it that matches. */
  signal(name, pattern) {
    const since = this.logs.length;
    this.process.kill(name);
    return this.waitForLog(pattern, since);
  }

  async reload() {
    const { msg } = await this.signal("SIGHUP", /^reloaded$|^reload failed/);
    if (msg !== "reloaded") throw new Error(msg);
  }

  reloadCertificates() {
    return this.signal("SIGUSR1", /^certificates reloaded|^certificate reload failed/);
  }

  exited() {
    return until(
      () => this.exit,
      () => `the server to exit:\n${this.transcript}`,
    );
  }

  stop() {
    this.process.kill("SIGTERM");
    return this.exited();
  }

  kill() {
    this.process.kill("SIGKILL");
    return this.exited();
  }
}

const running = new Set();
process.on("exit", () => {
  for (const server of running) server.process.kill("SIGKILL");
});

/** Stands in for a test's context in a `before` hook, so that a server lasts until the whole suite is over. */
export function suiteScope() {
  const cleanUps = [];
  after(() => Promise.all(cleanUps.map((cleanUp) => cleanUp())));
  return { after: (cleanUp) => cleanUps.push(cleanUp) };
}

/** Does not wait for it. `t` is a test's context, or anything else with `after`. */
export function launchServer(t, options) {
  const server = new TestServer(options);
  running.add(server);
  t.after(() => server.kill());
  return server;
}

export async function startServer(t, options) {
  const server = launchServer(t, options);
  await server.waitForLog(/^ready$/);
  return server;
}

/** Starts a copy of examples/NAME, whose redoubt.conf is changed only to listen on free ports, and by `edit`. */
export function startExample(t, name, { directory = makeDirectory(), edit = (config) => config, ...options } = {}) {
  cpSync(join(repository, "examples", name), directory, {
    recursive: true,
    filter: (path) => !path.endsWith(".keymgr"),
  });
  const config = readFileSync(join(directory, "redoubt.conf"), "utf8").replace(
    /^(\s*bind\s+\S+\s+)\d+/gm,
    (_line, start) => `${start}0`,
  );
  return startServer(t, { directory, config: `workers 1\n${edit(config)}`, ...options });
}

// Runs a private PostgreSQL from the host's programs.
import { execFile, spawn, spawnSync } from "node:child_process";
import { randomInt } from "node:crypto";
import { once } from "node:events";
import { appendFileSync, existsSync, globSync, lchownSync, readdirSync, realpathSync, writeFileSync } from "node:fs";
import net from "node:net";
import { dirname, join } from "node:path";
import { promisify } from "node:util";
import pg from "pg";
import { findProgram, isRoot, unless } from "./prerequisites.ts";
import { makeDirectory } from "./server.ts";
import { until } from "./wait.ts";

const NOBODY = 65_534;
/** PostgreSQL refuses to run as root. */
export const owner = isRoot ? { uid: NOBODY, gid: NOBODY } : {};

export const PASSWORD = "correct-horse";

const running = new Set();
process.on("exit", () => {
  for (const child of running) child.kill("SIGQUIT");
});

/** Debian keeps the server's programs off the PATH, in a directory for each version. */
function findPrograms() {
  const configured = spawnSync("pg_config", ["--bindir"], { encoding: "utf8" }).stdout?.trim();
  const onPath = findProgram("initdb");
  const newestFirst = globSync("/usr/lib/postgresql/*/bin").sort((a, b) => b.localeCompare(a, "en", { numeric: true }));
  return [configured, onPath && dirname(realpathSync(onPath)), ...newestFirst].find(
    (directory) => directory && ["initdb", "postgres"].every((name) => existsSync(join(directory, name))),
  );
}

const programs = findPrograms();
export const needsPostgres = unless(programs !== undefined, "needs postgresql");

/** Below the ports that the kernel hands out, so that nothing takes it during a restart. */
export function freePort() {
  return until(async () => {
    const port = randomInt(20_000, 32_000);
    const probe = net.createServer().listen(port, "127.0.0.1");
    try {
      await once(probe, "listening");
    } catch {
      return undefined;
    }
    await once(probe.close(), "close");
    return port;
  }, "a free port");
}

class TestPostgres {
  log = "";
  #child;
  #admin;

  constructor(directory, port) {
    /** Holds its Unix socket. */
    this.directory = directory;
    this.port = port;
    /** For the user "app", who owns the database "app" and is no superuser. */
    this.conninfo = `host=127.0.0.1 port=${port} user=app password=${PASSWORD}`;
    this.url = `postgres://app:${PASSWORD}@127.0.0.1:${port}/app`;
  }

  /** A new connection as the superuser. */
  async connect(database = "app") {
    const address = { host: this.directory, port: this.port, ssl: false };
    const client = new pg.Client({ ...address, user: "postgres", database, application_name: "test" });
    return await client.on("error", () => {}).connect();
  }

  /** Resolves with the rows. All calls share one superuser's connection. */
  async query(sql, params) {
    this.#admin ??= this.connect();
    return (await (await this.#admin).query(sql, params)).rows;
  }

  async start() {
    const child = spawn(join(programs, "postgres"), ["-D", "data"], {
      ...owner,
      cwd: this.directory,
      env: {},
      stdio: ["ignore", "ignore", "pipe"],
    });
    this.#child = child;
    running.add(child);
    child.on("exit", () => running.delete(child));
    child.stderr.on("data", (text) => {
      this.log += text;
    });
    const since = this.log.length;
    await until(
      () => {
        if (!running.has(child)) throw new Error(`PostgreSQL exited:\n${this.log}`);
        return this.log.includes("ready to accept connections", since);
      },
      () => `PostgreSQL to start:\n${this.log}`,
    );
  }

  /** A fast shutdown, which ends every session. */
  async stop() {
    this.#admin = undefined;
    if (!running.has(this.#child)) return;
    this.#child.kill("SIGINT");
    await once(this.#child, "exit");
  }
}

/**
 * `t` is a test's context, or anything else with `after`. With a `certificate` from makeCertificate it offers TLS.
 * `hba` lines go ahead of those that ask everyone but the superuser for a password; `settings` are postgresql.conf's.
 */
export async function startPostgres(t, { certificate, hba = "", settings = "" } = {}) {
  if (!programs) throw new Error("PostgreSQL's server is not installed; on Debian it is the package postgresql");
  const directory = makeDirectory();
  const postgres = new TestPostgres(directory, await freePort());
  if (certificate) writeFileSync(join(directory, "pair.pem"), certificate.cert + certificate.key, { mode: 0o600 });
  if (isRoot) {
    for (const name of [".", ...readdirSync(directory, { recursive: true })]) {
      lchownSync(join(directory, name), NOBODY, NOBODY);
    }
  }

  const flags = ["--username=postgres", "--auth=reject", "--encoding=UTF8", "--no-locale", "--no-sync", "data"];
  await promisify(execFile)(join(programs, "initdb"), flags, { ...owner, cwd: directory, env: { TZ: "UTC" } });
  writeFileSync(
    join(directory, "data/pg_hba.conf"),
    `local all postgres trust\n${hba}\nlocal all all scram-sha-256\nhost all all 127.0.0.1/32 scram-sha-256\n`,
  );
  appendFileSync(
    join(directory, "data/postgresql.conf"),
    `listen_addresses = '127.0.0.1'
    port = ${postgres.port}
    unix_socket_directories = '${directory}'
    shared_buffers = 16MB
    fsync = off
    ${certificate ? "ssl = on\nssl_cert_file = '../pair.pem'\nssl_key_file = '../pair.pem'" : ""}
    ${settings}\n`,
  );
  t.after(() => postgres.stop());
  await postgres.start();
  const admin = await postgres.connect("postgres");
  await admin.query(`create user app password '${PASSWORD}'`);
  await admin.query("create database app owner app");
  await admin.end();
  return postgres;
}

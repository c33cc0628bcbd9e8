// The directory, certificates and processes of one run.
import { type ChildProcess, execFileSync, spawn } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { chmodSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { type AddressInfo, connect, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

export const SERVER_CPU = 0;
export const CLIENT_CPU = 1;
export const REDOUBT: string = join(import.meta.dirname, "../bin/redoubt");

const KEYS = { p256: ["ec", "-pkeyopt", "ec_paramgen_curve:P-256"], rsa: ["rsa:2048"] };

export function app(name: string): string {
  return join(import.meta.dirname, "apps", `${name}.ts`);
}

export async function freePort(): Promise<number> {
  const probe = createServer().listen(0, "127.0.0.1");
  await once(probe, "listening");
  const { port } = probe.address() as AddressInfo;
  await once(probe.close(), "close");
  return port;
}

export async function untilListening(port: number): Promise<void> {
  for (let attempt = 1; ; attempt++) {
    const socket = connect(port, "127.0.0.1");
    try {
      await once(socket, "connect");
      return;
    } catch (error) {
      if (attempt === 5000) throw error;
      await sleep(5);
    } finally {
      socket.destroy();
    }
  }
}

export class Testbed implements AsyncDisposable {
  readonly directory: string = mkdtempSync(join(tmpdir(), "redoubt-bench-"));
  readonly #running: ChildProcess[] = [];
  readonly #cleanUps: (() => unknown)[] = [];

  constructor() {
    chmodSync(this.directory, 0o755);
    for (const folder of ["www", "keys"]) mkdirSync(join(this.directory, folder));
    this.write("www/1k.bin", randomBytes(1024));
    this.write("www/1m.bin", randomBytes(1024 * 1024));
    for (const [name, kind] of Object.entries(KEYS)) {
      const files = ["-keyout", `keys/${name}.key`, "-out", `keys/${name}.crt`];
      const subject = ["-subj", "/CN=localhost", "-addext", "subjectAltName=DNS:localhost,IP:127.0.0.1"];
      execFileSync("openssl", ["req", "-x509", "-nodes", "-newkey", ...kind, ...subject, ...files], {
        cwd: this.directory,
        stdio: "ignore",
      });
    }
  }

  write(name: string, content: string | Buffer): void {
    writeFileSync(join(this.directory, name), content);
  }

  /** `cpus` is a list for taskset. */
  launch(command: string[], cpus: string = String(SERVER_CPU)): ChildProcess {
    const env = {
      ...process.env,
      HOME: this.directory,
      XDG_CONFIG_HOME: this.directory,
      XDG_DATA_HOME: this.directory,
      // Neither Bun's crash reports nor Deno's look for a newer version.
      DO_NOT_TRACK: "1",
      DENO_NO_UPDATE_CHECK: "1",
    };
    const child = spawn("taskset", ["-c", cpus, ...command], { cwd: this.directory, env, stdio: "ignore" });
    this.#running.push(child);
    return child;
  }

  after(cleanUp: () => unknown): void {
    this.#cleanUps.push(cleanUp);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.all(this.#running.map(stop));
    for (const cleanUp of this.#cleanUps) await cleanUp();
    rmSync(this.directory, { recursive: true, force: true });
  }
}

export async function stop(server: ChildProcess): Promise<void> {
  if (server.kill()) await once(server, "exit");
}

// Runs the real image, on an engine and in a network of the tests' own.
//
//   const docker = await startDocker();                  once for a file, in before(); docker.stop() in after()
//   const container = await docker.start(t, { files });  the welcome application, with `files` laid over /srv
//   await docker.curl("--insecure", container.url("/hello"));
//
// A peer that containers are to reach is spawned behind `docker.inside`, and listens on `docker.gateway`.
import { execFile } from "node:child_process";
import { cpSync, mkdirSync } from "node:fs";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { PassThrough } from "node:stream";
import { promisify } from "node:util";
import { startDaemon } from "./docker-daemon.ts";
import { buildImage, IMAGE, makeBaseImages } from "./docker-images.ts";
import { isRoot, needs, unless } from "./prerequisites.ts";
import { childrenOf, titleOf } from "./processes.ts";
import { makeDirectory, repository, writeFiles } from "./server.ts";
import { until } from "./wait.ts";

export const needsDocker = {
  ...needs("docker", "dockerd", "containerd", "mmdebstrap", "ip", "iptables", "curl"),
  ...unless(isRoot, "needs root, to start a Docker engine"),
};

/** As in compose.yaml. */
const HARDENING = {
  ReadonlyRootfs: true,
  SecurityOpt: ["no-new-privileges:true"],
  CapDrop: ["ALL"],
  CapAdd: ["KILL", "SETGID", "SETUID", "SYS_CHROOT"],
};

/** What the image has in /srv, as a directory of the host's, with `files` laid over it. */
export function makeSite(files = {}) {
  const directory = makeDirectory();
  cpSync(join(repository, "conf/redoubt.conf"), join(directory, "conf/redoubt.conf"));
  cpSync(join(repository, "examples/welcome"), join(directory, "app"), { recursive: true });
  mkdirSync(join(directory, "conf/certs"));
  writeFiles(directory, files);
  return directory;
}

/** Has the welcome application order site.test from Pebble, whose `ca` must be in conf/pebble.pem. */
export function acmeDropIn({ provider }) {
  return `
    acme_provider ${provider}
    acme_ca conf/pebble.pem
    domain site.test {
      attach https
      acme yes
      route /hello {
        handler hello
      }
    }`;
}

/** Resolves with the exit status and both outputs. */
function execute([program, ...args], options) {
  return promisify(execFile)(program, args, options).then(
    (output) => ({ status: 0, ...output }),
    ({ code, stdout, stderr }) => ({ status: code, stdout, stderr }),
  );
}

export class TestContainer {
  /** The server's own log, parsed. */
  logs = [];
  /** The rest of its output. */
  lines = [];
  hasEnded = false;
  #docker;

  /** `handle` is dockerode's, and has been started. `directory` is its site on the host. */
  static async follow(docker, handle, directory) {
    const container = Object.assign(new TestContainer(), { handle, directory, info: await handle.inspect() });
    container.#docker = docker;
    const frames = await handle.logs({ follow: true, stdout: true, stderr: true });
    const output = new PassThrough();
    docker.api.modem.demuxStream(frames, output, output);
    frames.on("close", () => output.end());
    createInterface(output)
      .on("line", (line) => (line.startsWith("{") ? container.logs.push(JSON.parse(line)) : container.lines.push(line)))
      .on("close", () => {
        container.hasEnded = true;
      });
    return container;
  }

  get transcript() {
    return [
      ...this.logs.map((entry) => `${entry.process}: ${entry.stack ?? entry.msg}`),
      ...this.lines.slice(-20),
    ].join("\n");
  }

  /** In the engine's network. */
  get address() {
    return Object.values(this.info.NetworkSettings.Networks)[0].IPAddress;
  }

  url(path = "", port = 8443) {
    return `https://${this.address}:${port}${path}`;
  }

  write(files) {
    writeFiles(this.directory, files);
  }

  /** The pids, as this machine sees them, of the children whose role matches: "worker", "keymgr". */
  children(role = "") {
    return childrenOf(this.info.State.Pid).filter((pid) => titleOf(pid).startsWith(`redoubt: ${role}`));
  }

  /** The first entry from number `since` on whose message matches. */
  waitForLog(pattern, since = 0) {
    return until(
      () => {
        const entry = this.logs.slice(since).find(({ msg }) => pattern.test(msg));
        if (!entry && this.hasEnded) throw new Error(`the container ended before ${pattern}:\n${this.transcript}`);
        return entry;
      },
      () => `${pattern} in the log:\n${this.transcript}`,
      120_000,
    );
  }

  /** Sends a signal, and resolves with the first line after it that matches. */
  async signal(signal, pattern) {
    const since = this.logs.length;
    await this.handle.kill({ signal });
    return this.waitForLog(pattern, since);
  }

  exec(...command) {
    return this.#docker.run("docker", "exec", this.handle.id, ...command);
  }

  /** Runs the image's health check now. */
  checkHealth() {
    return this.exec(...this.info.Config.Healthcheck.Test.slice(1));
  }

  /** Resolves with the exit status, once all of its output has been read. */
  async exited() {
    const { StatusCode } = await this.handle.wait();
    await until(() => this.hasEnded, "the end of the container's output");
    return StatusCode;
  }
}

/** Without `buildsImage` it has only the base images. */
export async function startDocker({ buildsImage = true } = {}) {
  const daemon = await startDaemon();
  const { api, env, inside, stop } = daemon;
  await (buildsImage ? buildImage : makeBaseImages)(daemon).catch(async (error) => {
    await stop();
    throw error;
  });

  const docker = {
    ...daemon,
    gateway: (await execute([...inside, "ip", "-4", "address", "show", "docker0"])).stdout.match(/inet ([\d.]+)/)[1],

    /** Runs a program in the engine's network, where Docker's clients find the engine. */
    run: (...command) => execute([...inside, ...command], { env }),

    /** Resolves with curl's standard output. */
    async curl(...args) {
      const { status, stdout, stderr } = await docker.run(
        "curl",
        "--silent",
        "--show-error",
        "--max-time",
        "60",
        ...args,
      );
      if (status !== 0) throw new Error(stderr);
      return stdout;
    },

    /** Does not wait for it. Other options, `HostConfig` among them, are those of Docker's API. */
    async launch(t, { files, directory = makeSite(files), HostConfig, ...options } = {}) {
      const Binds = [`${directory}/conf:/srv/conf:ro`, `${directory}/app:/srv/app:ro`];
      const handle = await api.createContainer({
        Image: IMAGE,
        HostConfig: { ...HARDENING, Binds, ...HostConfig },
        ...options,
      });
      t.after(() => handle.remove({ force: true, v: true }));
      await handle.start();
      return TestContainer.follow(docker, handle, directory);
    },

    async start(t, options) {
      const container = await docker.launch(t, options);
      await container.waitForLog(/^ready$/);
      return container;
    },
  };
  return docker;
}

// A Docker engine of the tests' own, which leaves the host's engine and network alone.
//
// dockerd runs in a new network namespace that has no way out, so it cannot pull an image. It shares a new mount
// namespace with its containerd, so that no mount outlives them.
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdirSync } from "node:fs";
import { join } from "node:path";
import Dockerode from "dockerode";
import { findProgram } from "./prerequisites.ts";
import { makeDirectory } from "./server.ts";
import { until } from "./wait.ts";

/** Holds the images from one run to the next. It is safe to delete. */
const CACHE = "/var/cache/redoubt-test";

const CONTAINERD_CONFIG = `version = 2
disabled_plugins = ["io.containerd.grpc.v1.cri", "io.containerd.internal.v1.opt"]
`;
/** Long enough for another run to finish with the cache. */
const START_TIMEOUT = 500_000;

/** Resolves with the process's pid and a function that stops it. It also stops if this process is killed. */
async function startService(command, isReady) {
  const child = spawn("setpriv", ["--pdeathsig", "TERM", ...command], {
    stdio: ["ignore", "ignore", "pipe"],
    env: { PATH: `${process.env.PATH}:/usr/sbin:/sbin` },
  });
  const exited = once(child, "exit");
  const stop = () => {
    child.kill();
    return exited;
  };
  let output = "";
  child.stderr.on("data", (text) => {
    output = (output + text).slice(-4000);
  });
  const describe = () => `${command.join(" ")} to start:\n${output}`;
  const hasStarted = () => {
    if (child.exitCode !== null) throw new Error(`waited in vain for ${describe()}`);
    return isReady();
  };
  await until(hasStarted, describe, START_TIMEOUT);
  return { pid: child.pid, stop };
}

/** Only images outlive a run, and a build's leftovers only for a day. */
async function clear(api) {
  for (const { Id } of await api.listContainers({ all: true })) await api.getContainer(Id).remove({ force: true });
  for (const { Name } of (await api.listVolumes()).Volumes ?? []) await api.getVolume(Name).remove();
  await api.pruneNetworks();
  await api.pruneImages({ filters: { until: ["24h"] } });
}

/** `env` is for Docker's clients, and `inside` is the start of a command that runs in the engine's network. */
export async function startDaemon() {
  mkdirSync(CACHE, { recursive: true });
  const directory = makeDirectory({ "containerd.toml": CONTAINERD_CONFIG, "daemon.json": "{}" });
  const path = (name) => join(directory, name);
  const socketPath = path("docker.sock");
  const api = new Dockerode({ socketPath });

  const containerd = await startService(
    [
      ...["unshare", "--mount", "flock", "--no-fork", join(CACHE, "lock")],
      ...["containerd", "--config", path("containerd.toml")],
      ...["--root", path("containerd"), "--state", path("state"), "--address", path("containerd.sock")],
    ],
    () => existsSync(path("containerd.sock")),
  );
  const mounts = `--mount=/proc/${containerd.pid}/ns/mnt`;
  const dockerd = await startService(
    [
      ...[
        "nsenter",
        mounts,
        "unshare",
        "--net",
        "sh",
        "-c",
        'ip link set lo up && exec "$@"',
        "sh",
        findProgram("dockerd"),
      ],
      ...["--config-file", path("daemon.json"), "--host", `unix://${socketPath}`, "--pidfile", path("docker.pid")],
      ...["--data-root", join(CACHE, "docker"), "--exec-root", path("exec"), "--containerd", path("containerd.sock")],
    ],
    () => api.ping().catch(() => false),
  ).catch(async (error) => {
    await containerd.stop();
    throw error;
  });

  // A run that was killed has left its containers behind.
  await clear(api);

  /**
   * Makes the "host" network this machine's and not dockerd's, so that a build reaches apt and npm. Docker 20.10
   * pins it to a file on first use; where there is no such file, containers inherit containerd's, which is ours.
   */
  const openHostNetwork = async (image) => {
    await api.run(image, ["true"], undefined, { HostConfig: { NetworkMode: "host" } });
    const pin = path("exec/netns/default");
    if (existsSync(pin)) execFileSync("nsenter", [mounts, "mount", "--bind", "/proc/self/ns/net", pin]);
  };

  const stop = async () => {
    try {
      await clear(api);
    } finally {
      await dockerd.stop();
      await containerd.stop();
    }
  };
  const env = {
    PATH: process.env.PATH,
    DOCKER_HOST: `unix://${socketPath}`,
    DOCKER_CONFIG: path("client"),
    DOCKER_BUILDKIT: "0",
  };
  return { api, env, inside: ["nsenter", `--net=/proc/${dockerd.pid}/ns/net`], openHostNetwork, stop };
}

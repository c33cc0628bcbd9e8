// Boots the host's systemd as the init of namespaces of its own. It sees the host read-only, has only a loopback
// network, and knows no unit but those that the test gives it.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, readdirSync, readFileSync, rmdirSync } from "node:fs";
import { basename, join } from "node:path";
import { childrenOf } from "./processes.ts";
import { makeDirectory, repository, runCommand } from "./server.ts";
import { until } from "./wait.ts";

export const cgroupMount = /^\S+ (\S+) cgroup2 rw/m.exec(readFileSync("/proc/mounts", "utf8"))?.[1];

const BOOT = `set -eu
mount --bind "$REPOSITORY" /mnt
mount --bind "$ROOT/srv" /srv
mount --bind "$ROOT/var" /var
mount -t tmpfs tmpfs /run
mkdir /run/dev
cp -R "$ROOT/units" /run/units
mount -t tmpfs -o mode=755 tmpfs /run/dev
cp -a /dev/null /dev/zero /dev/full /dev/random /dev/urandom /dev/tty /run/dev/
mkdir /run/dev/shm /run/dev/pts
ln -s pts/ptmx /run/dev/ptmx
mount -n --move /run/dev /dev
mount -t tmpfs tmpfs /usr/local/sbin
ln -s /mnt/bin/redoubt /usr/local/sbin/
mount -t tmpfs tmpfs /tmp
mount -t sysfs -o ro sysfs /sys
mount -t cgroup2 cgroup2 /sys/fs/cgroup
mount --bind -o ro /proc/sys /proc/sys
mount -o remount,bind,ro /
ip link set lo up
cd /
exec env -i container=test SYSTEMD_UNIT_PATH=/run/units SYSTEMD_GENERATOR_PATH=/run/none \\
  SYSTEMD_ENVIRONMENT_GENERATOR_PATH=/run/none /lib/systemd/systemd --unit=basic.target --log-target=null`;

function removeCgroup(path) {
  for (const entry of readdirSync(path, { withFileTypes: true })) {
    if (entry.isDirectory()) removeCgroup(join(path, entry.name));
  }
  rmdirSync(path);
}

/** `files` lie under units/, srv/ and var/. Inside, this checkout's `redoubt` is on the PATH. */
export async function bootSystemd(t, files) {
  const targets = ["basic", "sysinit"].map((name) => [`units/${name}.target`, "[Unit]\nDefaultDependencies=no\n"]);
  const root = makeDirectory({ ...Object.fromEntries(targets), ...files });
  for (const name of ["srv", "var/tmp", "var/lib", "var/log"]) mkdirSync(join(root, name), { recursive: true });
  const own = /^0::(.*)/m.exec(readFileSync("/proc/self/cgroup", "utf8"))[1];
  const cgroup = join(cgroupMount, own, basename(root));
  mkdirSync(cgroup);

  const unshare = "unshare --mount --net --uts --ipc --cgroup --pid --mount-proc --kill-child";
  const outer = spawn("sh", ["-c", `echo $$ > "$0/cgroup.procs" && exec ${unshare} sh -c "$1"`, cgroup, BOOT], {
    env: { ...process.env, ROOT: root, REPOSITORY: repository },
    stdio: ["ignore", "ignore", "inherit"],
  });
  const exited = once(outer, "exit");
  t.after(async () => {
    outer.kill("SIGKILL");
    await exited;
    await until(() => /populated 0/.test(readFileSync(join(cgroup, "cgroup.events"), "utf8")), "systemd to end");
    removeCgroup(cgroup);
  });

  const init = await until(() => childrenOf(outer.pid)[0], "the namespaces");
  const run = (...command) => runCommand(["--target", String(init), "--all", ...command], { program: "nsenter" });
  await until(async () => {
    if (outer.exitCode !== null) throw new Error("systemd did not boot");
    // Until the namespaces have their own /run, systemctl would reach the host's systemd.
    if (!readFileSync(`/proc/${init}/cmdline`, "utf8").startsWith("/lib/systemd/systemd")) return false;
    return (await run("systemctl", "is-active", "basic.target")).status === 0;
  }, "systemd to boot");
  return { root, run };
}

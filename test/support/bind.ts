// BIND, in a network namespace in which every address and port is the test's own.
import { execFile, execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { promisify } from "node:util";
import { findProgram, isRoot, needs, unless } from "./prerequisites.ts";
import { makeDirectory } from "./server.ts";
import { until } from "./wait.ts";

export const needsBind = {
  ...needs("named", "tsig-keygen", "dig", "ip"),
  ...unless(isRoot, "needs root, to make a network namespace"),
};

/** `inside` is the start of a command that runs there, and `run` resolves with one's output. */
export async function makeNetwork(t, addresses) {
  const setUp = ["ip link set lo up", ...addresses.map((address) => `ip address add ${address}/32 dev lo`)];
  const holder = spawn("unshare", ["--net", "sh", "-ec", `${setUp.join("; ")}; echo; exec cat`]);
  t.after(() => holder.kill());
  await once(holder.stdout, "data");
  const inside = ["nsenter", `--net=/proc/${holder.pid}/ns/net`];
  const run = async (...command) => (await promisify(execFile)(inside[0], [...inside.slice(1), ...command])).stdout;
  return { inside, run };
}

export function makeTsigKey(name, algorithm = "hmac-sha256") {
  return execFileSync(findProgram("tsig-keygen"), ["-a", algorithm, name], { encoding: "utf8" });
}

export function zoneFile(nameServers, records = "") {
  const delegation = nameServers.map((name) => `@ NS ${name}.`).join("\n");
  return `$TTL 60\n@ SOA ${nameServers[0]}. ops.test. 1 3600 3600 86400 0\n${delegation}\n${records}\n`;
}

/** A server on port 53 of `address`, which notifies nobody. With a `forwarder`, it is a resolver that keeps nothing. */
export async function startBind(t, { inside }, address, config, { files, forwarder } = {}) {
  const recursion = forwarder
    ? `forward only; forwarders { ${forwarder}; }; allow-recursion { any; }; max-cache-ttl 0; max-ncache-ttl 0;`
    : "recursion no;";
  const options = `options {
    directory "."; pid-file none; session-keyfile none;
    listen-on { ${address}; }; listen-on-v6 { none; };
    ${recursion} dnssec-validation no; notify no; allow-transfer { any; }; allow-notify { any; };
  };
  controls {};`;
  const cwd = makeDirectory({ ...files, "named.conf": `${options}\n${config}` });
  const command = [
    ...inside,
    "setpriv",
    "--pdeathsig",
    "KILL",
    findProgram("named"),
    "-g",
    "-n",
    "1",
    "-c",
    "named.conf",
  ];
  const child = spawn(command[0], command.slice(1), { cwd, stdio: ["ignore", "ignore", "pipe"] });
  t.after(() => child.kill("SIGKILL"));
  const bind = { output: "" };
  child.stderr.on("data", (text) => {
    bind.output += text;
  });
  await until(
    () => / running\n/.test(bind.output),
    () => `BIND to start:\n${bind.output}`,
  );
  return bind;
}

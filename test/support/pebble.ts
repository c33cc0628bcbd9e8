// Pebble, Let's Encrypt's test CA, with a name server that gives every name one address.
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import net from "node:net";
import { pipeline } from "node:stream";
import { promisify } from "node:util";
import { makeCertificate } from "./certificates.ts";
import { needs } from "./prerequisites.ts";
import { makeDirectory, writeFiles } from "./server.ts";
import { until } from "./wait.ts";

export const needsPebble = needs("pebble", "pebble-challtestsrv", "curl");

async function listen(onConnection) {
  const listener = net.createServer({ allowHalfOpen: true }, onConnection).listen(0, "127.0.0.1");
  await once(listener, "listening");
  return listener;
}

/** Pebble cannot be asked which ports it got. */
export async function freePorts(count) {
  const listeners = await Promise.all(Array.from({ length: count }, () => listen()));
  const ports = listeners.map((listener) => listener.address().port);
  await Promise.all(listeners.map((listener) => once(listener.close(), "close")));
  return ports;
}

/** A port for Pebble to validate on that is known before the server's is. `target` resolves with the server's. */
export async function startRelay(t, target) {
  const listener = await listen(async (socket) => {
    socket.on("error", () => {});
    pipeline(socket, net.connect({ host: "127.0.0.1", port: await target(), allowHalfOpen: true }), socket, () => {});
  });
  t.after(() => listener.close());
  return listener.address().port;
}

/**
 * Both kinds of challenge are validated on `validationPort` of `address`, where Pebble also listens, as `host`.
 * `inside` is the start of a command that runs in the network of that address. `config` goes to Pebble.
 * With `resolver`, Pebble asks that name server.
 */
export async function startPebble(
  t,
  { validationPort, address = "127.0.0.1", host = "localhost", dnsPort, resolver, inside = [], config = {} },
) {
  const [port, managementPort, dnsManagementPort, freePort] = await freePorts(4);
  const nameServer = `${address}:${dnsPort ?? freePort}`;
  const identity = await makeCertificate({ name: host });
  const pebble = {
    listenAddress: `${address}:${port}`,
    managementListenAddress: `${address}:${managementPort}`,
    certificate: "cert.pem",
    privateKey: "key.pem",
    httpPort: validationPort,
    tlsPort: validationPort,
    ...config,
  };
  const cwd = makeDirectory({
    "cert.pem": identity.cert,
    "key.pem": identity.key,
    "pebble.json": JSON.stringify({ pebble }),
  });

  let output = "";
  const start = (...command) => {
    const [program, ...args] = [...inside, ...command];
    const env = {
      PATH: process.env.PATH,
      PEBBLE_VA_NOSLEEP: "1",
      // In percent. Six refusals in a row fail an order, which at 25 befalls one in some five hundred.
      PEBBLE_WFE_NONCEREJECT: "10",
      PEBBLE_AUTHZREUSE: "0",
    };
    const child = spawn(program, args, { cwd, env, stdio: ["ignore", "pipe", "pipe"] });
    for (const stream of [child.stdout, child.stderr]) {
      stream.on("data", (text) => {
        output += text;
      });
    }
    t.after(() => child.kill());
    process.on("exit", () => child.kill());
  };
  const curl = async (...args) => {
    const [program, ...rest] = [...inside, "curl", "--silent", "--fail", "--insecure", "--noproxy", "*", ...args];
    return (await promisify(execFile)(program, rest)).stdout;
  };
  const fetchOnceUp = (...args) =>
    until(
      () =>
        curl(...args).then(
          (text) => ({ text }),
          () => undefined,
        ),
      () => `Pebble to start:\n${output}`,
    );

  const unused = ["-http01", "-https01", "-tlsalpn01", "-defaultIPv6"].flatMap((flag) => [flag, ""]);
  const dnsManagement = `${address}:${dnsManagementPort}`;
  start("pebble-challtestsrv", ...unused, "-defaultIPv4", address, "-dns01", nameServer, "-management", dnsManagement);
  start("pebble", "-config", "pebble.json", "-dnsserver", resolver ?? nameServer, "-strict");
  const resolve = (name, to) =>
    fetchOnceUp("--data", JSON.stringify({ host: name, addresses: [to] }), `http://${dnsManagement}/add-a`);
  await until(
    () => output.includes("ACME directory available"),
    () => `Pebble to start:\n${output}`,
  );
  await resolve(host, address);
  await fetchOnceUp(`https://${pebble.listenAddress}/dir`);
  const { text: root } = await fetchOnceUp(`https://${pebble.managementListenAddress}/roots/0`);
  writeFiles(cwd, { "root.pem": root });

  return {
    provider: `https://${host}:${port}/dir`,
    /** For acme_ca. */
    ca: identity.cert,
    /** What it issues under. */
    root,
    rootFile: `${cwd}/root.pem`,
    /** Gives one name another address. */
    resolve,
    count: (pattern) => output.split("\n").filter((line) => pattern.test(line)).length,
  };
}

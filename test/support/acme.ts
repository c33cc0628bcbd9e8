// Servers that order certificates, always from a CA that the test has started.
import { chownSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { connectTls } from "./client.ts";
import { isRoot } from "./prerequisites.ts";
import { probeApp, probeHandlers } from "./probes.ts";
import { makeDirectory, startServer } from "./server.ts";

const KEYMGR_ID = 65002;

/** `ca` is Pebble or the mock. `lines` has more for some of the domains, by name. */
export function acmeSite(ca, names, { global = "", lines = {} } = {}) {
  const routes = probeHandlers.map((name) => `route /${name} {\n handler ${name}\n }`).join("\n");
  return `
    workers 1
    acme_provider ${ca.provider}
    acme_ca ca.pem
    server main {
      bind 127.0.0.1 0
    }
    load app.ts
    ${global}
    ${names.map((name) => `domain ${name} {\n attach main\n acme yes\n ${lines[name] ?? ""}\n ${routes}\n }`).join("\n")}`;
}

/** Files under .keymgr become keymgr's, as if it had written them. */
export function startAcmeServer(t, ca, names, { files = {}, directory, ...options } = {}) {
  directory ??= makeDirectory(files);
  if (Object.keys(files).some((name) => name.startsWith(".keymgr/"))) giveTo(KEYMGR_ID, join(directory, ".keymgr"));
  return startServer(t, { directory, app: probeApp, config: acmeSite(ca, names, options), files: { "ca.pem": ca.ca } });
}

export function giveTo(id, directory) {
  if (!isRoot) return;
  for (const name of ["", ...readdirSync(directory, { recursive: true })]) chownSync(join(directory, name), id, id);
}

export function whenServing(server, name, since = 0) {
  return server.waitForLog(new RegExp(`^serving the new certificate of ${RegExp.escape(name)}$`), since);
}

/** Resolves with the message. */
export async function whenFailed(server, name, since = 0) {
  return (await server.waitForLog(new RegExp(`^cannot get a certificate for ${RegExp.escape(name)}:`), since)).msg;
}

/** What a handshake for the name presents, leaf first. */
export async function servedChain(server, servername, options = {}) {
  const socket = await connectTls(server.port(), { servername, ...options });
  const chain = [];
  for (let next = socket.getPeerX509Certificate(); next; next = next.issuerCertificate) chain.push(next);
  socket.destroy();
  return chain;
}

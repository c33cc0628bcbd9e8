// The image's health check: one request to the server that container.conf keeps for it.
// An answer takes a worker that accepts and a keymgr that signs, whatever else is configured.
import { once } from "node:events";
import { type IncomingMessage, request } from "node:http";
import { connect } from "node:net";
import { connect as connectTls } from "node:tls";
import { messageOf } from "../base/errors.ts";

const SOCKET = "/dev/shm/redoubt-health";
const NOBODY = 65534;
const TIMEOUT = 8000;

interface Progress {
  awaited: string;
}

function fail(reason: string, { awaited }: Progress): never {
  console.error(`unhealthy: ${reason} while waiting for ${awaited}`);
  process.exit(1);
}

/** The answer comes from an untrusted worker, so root must not parse it. */
function leaveRoot(): void {
  if (process.getuid?.() !== 0) return;
  process.setgroups?.([]);
  process.setgid?.(NOBODY);
  process.setuid?.(NOBODY);
}

async function probe(progress: Progress): Promise<void> {
  const socket = connect(SOCKET);
  await once(socket, "connect");
  leaveRoot();

  progress.awaited = "a worker and keymgr to complete a handshake";
  const secured = connectTls({ socket, rejectUnauthorized: false });
  await once(secured, "secureConnect");

  progress.awaited = "a worker's answer";
  const outgoing = request({ method: "OPTIONS", path: "*", createConnection: () => secured }).end();
  const [response] = (await once(outgoing, "response")) as [IncomingMessage];
  if (response.statusCode !== 204) throw new Error(`status ${response.statusCode}`);
}

const progress = { awaited: "the parent's socket" };
setTimeout(() => fail("timed out", progress), TIMEOUT);
await probe(progress).catch((error) => fail(messageOf(error), progress));
process.exit(0);

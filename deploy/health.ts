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

let awaited = "the parent's socket";

function fail(reason: string): never {
  console.error(`unhealthy: ${reason} while waiting for ${awaited}`);
  process.exit(1);
}

/** The answer comes from a worker, so it is not for root to parse. */
function leaveRoot(): void {
  if (process.getuid?.() !== 0) return;
  process.setgroups?.([]);
  process.setgid?.(NOBODY);
  process.setuid?.(NOBODY);
}

async function probe(): Promise<void> {
  const socket = connect(SOCKET);
  await once(socket, "connect");
  leaveRoot();

  awaited = "a worker and keymgr to complete a handshake";
  const secured = connectTls({ socket, rejectUnauthorized: false });
  await once(secured, "secureConnect");

  awaited = "a worker's answer";
  const outgoing = request({ method: "OPTIONS", path: "*", createConnection: () => secured }).end();
  const [response] = (await once(outgoing, "response")) as [IncomingMessage];
  if (response.statusCode !== 204) throw new Error(`status ${response.statusCode}`);
}

setTimeout(() => fail("timed out"), TIMEOUT);
await probe().catch((error) => fail(messageOf(error)));
process.exit(0);

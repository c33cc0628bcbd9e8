// Keymgr holds every private key. It has no network and runs no application code.
//
// It trusts the parent. It does not trust workers: they get session ticket keys, and signatures over
// messages that can only be part of a TLS handshake. No message returns a private key.
import { readFileSync } from "node:fs";
import { Channel } from "../../ipc/channel.ts";
import { connectToParent } from "../../ipc/parent-link.ts";
import { closeAll } from "../../ipc/socket.ts";
import { HandshakeSigner } from "./handshake-signer.ts";
import { Keyring } from "./keyring.ts";
import { parsePair } from "./pairs.ts";
import { selfSignedPair } from "./self-signed.ts";
import { TicketKeys } from "./ticket-keys.ts";

const WORKER_FRAME_LIMIT = 1024;

const keyring = new Keyring();
const workers = new Set<Channel>();
const tickets = new TicketKeys((keys) => {
  for (const worker of workers) worker.tell("ticketKeys", keys);
});

function serveWorker(link: number, fd: number): void {
  const signer = new HandshakeSigner(keyring);
  const worker = new Channel(fd, {
    frameLimit: WORKER_FRAME_LIMIT,
    dispatcher: { signHandshake: (request) => signer.sign(request) },
    onEnd(violation) {
      workers.delete(worker);
      if (violation) parent.tell("misbehaved", { link, violation });
    },
  });
  workers.add(worker);
  worker.tell("ticketKeys", tickets.current);
}

const parent: Channel = connectToParent({
  workerLink: ({ link }, fd) => serveWorker(link, fd),
  loadPair({ certFile, keyFile }, certFd, keyFd) {
    try {
      return keyring.add(
        parsePair({ name: certFile, bytes: readFileSync(certFd) }, { name: keyFile, bytes: readFileSync(keyFd) }),
      );
    } finally {
      closeAll([certFd, keyFd]);
    }
  },
  loadSelfSigned: ({ names, keep }) => keyring.add(selfSignedPair(names, keep)),
  retainKeys: ({ keys }) => keyring.retain(new Set(keys)),
  rotateTickets: ({ interval }) => tickets.rotateEvery(interval),
});

// Keymgr holds every private key. It has no network and runs no application code.
//
// It trusts the parent. It does not trust workers: they get session ticket keys, and signatures over
// messages that can only be part of a TLS handshake. Nor does it trust the acme process, which gets
// signatures only for ordering the configured names from the configured CA, and for updates of their challenge
// records. No message returns a private key or a secret. Other servers' keymgrs may share its store.

import { readFileSync } from "node:fs";
import { closing } from "../../base/descriptors.ts";
import { lazy } from "../../base/lazy.ts";
import { log } from "../../base/log.ts";
import { Channel } from "../../ipc/channel.ts";
import type { Dispatcher } from "../../ipc/messages.ts";
import { connectToParent } from "../../ipc/parent-link.ts";
import { parseExternalSecret } from "./acme-account.ts";
import { AcmeService } from "./acme-service.ts";
import { HandshakeSigner, SigningScheduler } from "./handshake-signer.ts";
import { Keyring } from "./keyring.ts";
import { ManagedCertificates } from "./managed-certificates.ts";
import { PairParser } from "./pair-parser.ts";
import type { NamedBytes } from "./pairs.ts";
import { ChallengeProofs } from "./pending-challenges.ts";
import { selfSignedPair } from "./self-signed.ts";
import { followChanges } from "./store-changes.ts";
import { TicketKeys } from "./ticket-keys.ts";
import { parseTsigKey } from "./tsig-key.ts";

const WORKER_FRAME_LIMIT = 1024;
const ACME_FRAME_LIMIT = 1024 * 1024;

const keyring = new Keyring();
const scheduler = new SigningScheduler();
const parser = new PairParser();
const managed = new ManagedCertificates();
const proofs = new ChallengeProofs(keyring);
const workers = new Set<Channel>();
const acmeProcesses = new Set<Channel>();
const tickets = new TicketKeys((keys) => {
  for (const worker of workers) worker.tell("ticketKeys", keys);
});

function serve(link: number, fd: number, frameLimit: number, dispatcher: Dispatcher): Channel {
  const peer = new Channel(fd, {
    frameLimit,
    gathers: true,
    dispatcher,
    onEnd(violation) {
      workers.delete(peer);
      if (acmeProcesses.delete(peer)) acme.releaseLocks();
      if (violation) parent.tell("misbehaved", { link, violation });
    },
  });
  return peer;
}

function serveWorker(link: number, fd: number): void {
  const signer = new HandshakeSigner(keyring, scheduler);
  const worker = serve(link, fd, WORKER_FRAME_LIMIT, {
    signHandshake: (request) => signer.sign(request),
    challengeCertificate: ({ name }) => proofs.certificateFor(name),
    challengeResponse: ({ token }) => proofs.responseTo(token),
  });
  workers.add(worker);
  worker.tell("ticketKeys", tickets.current);
}

function readAndClose(name: string, fd: number): NamedBytes {
  return { name, bytes: closing(fd, () => readFileSync(fd)) };
}

const parent: Channel = connectToParent(
  {
    workerLink: ({ link }, fd) => serveWorker(link, fd),
    acmeLink: ({ link }, fd) => acmeProcesses.add(serve(link, fd, ACME_FRAME_LIMIT, acme.dispatcher)),
    async loadPair({ certFile, keyFile }, certFd, keyFd) {
      // The key's file is closed even if the other cannot be read.
      const pair = await closing(keyFd, () =>
        parser.parse(readAndClose(certFile, certFd), { name: keyFile, bytes: readFileSync(keyFd) }),
      );
      if (pair.warning) log.warn(pair.warning);
      return keyring.add(pair);
    },
    loadSelfSigned: ({ names, keep }) => keyring.add(selfSignedPair(names, keep)),
    loadManaged({ name }) {
      const pair = managed.toServe(name);
      return pair && keyring.add(pair);
    },
    loadExternalAccount({ keyId, file }, fd) {
      acme.externalSecrets.set(keyId, parseExternalSecret(readAndClose(file, fd)));
    },
    loadDnsKey({ file }, fd) {
      acme.dnsKeys.set(file, parseTsigKey(readAndClose(file, fd)));
    },
    acmeConfig(acmeConfig) {
      acme.configure(acmeConfig);
      followStore();
    },
    retainKeys: ({ keys }) => keyring.retain(new Set(keys)),
    rotateTickets: ({ interval }) => tickets.rotateEvery(interval),
  },
  // A start may ask for thousands of pairs.
  { gathers: true },
);
const acme: AcmeService = new AcmeService(managed, (name) => {
  parent.tell("issued", { name });
  for (const each of acmeProcesses) each.tell("issued", { name });
});
const followStore = lazy(() => followChanges(() => acme.lookForNews()));
process.on("exit", () => acme.releaseLocks());

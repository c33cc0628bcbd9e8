// A worker serves connections and runs the application, and is assumed to be broken into one day.
//
// It holds certificates and session ticket keys, but no private key: keymgr signs for it. It is confined
// before it is told what to load. Nothing that it sends or writes is trusted by another process.
import { closeSync } from "node:fs";
import { worker } from "../../api/index.ts";
import { LoadBoard } from "../../ipc/load-board.ts";
import type { Assignment } from "../../ipc/messages.ts";
import { connectToParent } from "../../ipc/parent-link.ts";
import { RingWriter } from "../../ipc/ring.ts";
import { native } from "../../native/index.ts";
import { Acceptor } from "./accept/acceptor.ts";
import { Application } from "./application/application.ts";
import { borrowFilesThrough } from "./application/borrowed-files.ts";
import { reportDeniedFiles } from "./application/denied-files.ts";
import { keepDirectory } from "./application/directories.ts";
import { useLibrariesIn } from "./application/libraries.ts";
import { Pump } from "./connection/pump.ts";
import { useMediaTypes } from "./files/media-types.ts";
import { AccessLogger } from "./log/access-logger.ts";
import { logError } from "./log/errors.ts";
import { standInForListening } from "./mount/listening.ts";
import { createEntrances } from "./server.ts";
import { challengeDispatcher } from "./tls/challenges.ts";
import { DomainContexts } from "./tls/contexts.ts";
import { KeymgrLink } from "./tls/keymgr-link.ts";
import { receiveBroadcast, setUpWebSockets, webSocketsFinished } from "./websocket/setup.ts";

const pump = new Pump();
const keymgr = new KeymgrLink();
const contexts = new DomainContexts();
const listeners: { server: string; fd: number }[] = [];
let acceptor: Acceptor | undefined;

function map(fd: number): SharedArrayBuffer {
  const memory = native.mapSharedMemory(fd);
  closeSync(fd);
  return memory;
}

async function start(assignment: Assignment, ringFd: number, boardFd: number, lender: number): Promise<string[]> {
  const { id, count, settings, codeDirectories } = assignment;
  const ring = new RingWriter(map(ringFd));
  const board = new LoadBoard(map(boardFd), id);
  Object.freeze(Object.assign(worker, { id, count }));
  borrowFilesThrough(lender);
  useLibrariesIn(codeDirectories.libraries);
  useMediaTypes(settings.files);
  reportDeniedFiles();
  standInForListening(settings);
  setUpWebSockets(settings, parent);

  const application = await Application.load(settings.modules, codeDirectories.application, ring);
  const accessLogger = new AccessLogger(settings, ring);
  const entrances = createEntrances({ settings, application, accessLogger, contexts, keymgr });
  await application.prepared();
  const doors = listeners.map(({ server, fd }) => ({ fd, entrance: entrances(server) }));
  pump.start(settings.http.sendTimeout);
  acceptor = new Acceptor(doors, pump, board, settings.workers);
  return application.handlerNames;
}

const parent = connectToParent({
  ...challengeDispatcher,
  broadcast: receiveBroadcast,
  listener: ({ server }, fd) => listeners.push({ server, fd }),
  directory: ({ path }, fd) => keepDirectory(path, fd),
  start,
  keymgrLink: (_nothing, fd) => keymgr.attach(fd),
  credentials({ domain, credentials }) {
    if (contexts.install(domain, credentials)) pump.retireWhere((connection) => connection.tls?.domainId === domain);
  },
  async serve() {
    await keymgr.ready();
    acceptor?.open();
  },
  drain({ timeout, isStopping }) {
    acceptor?.close();
    pump
      .drain(timeout, isStopping)
      .then(webSocketsFinished)
      .then(() => process.exit(0));
  },
});

process.on("uncaughtException", (error) => {
  logError("uncaught exception", error);
  process.exit(1);
});

// A worker serves connections and runs the application, and is assumed to be broken into one day.
//
// It holds certificates and session ticket keys, but no private key: keymgr signs for it. It is confined
// before it is told what to load. Nothing that it sends or writes is trusted by another process.

import { closeSync } from "node:fs";
import { startDebugging } from "../../base/debugging.ts";
import type { Channel } from "../../ipc/channel.ts";
import { Slot } from "../../ipc/counters.ts";
import { LoadBoard } from "../../ipc/load-board.ts";
import type { Assignment } from "../../ipc/messages.ts";
import { connectToParent } from "../../ipc/parent-link.ts";
import { RingWriter } from "../../ipc/ring.ts";
import { native } from "../../native/index.ts";
import type { Declaration } from "../../settings/grammar.ts";
import { provideApi } from "./api-bindings.ts";
import { ClusterClient } from "./cluster-client.ts";
import { AccessLogger } from "./core/access-logger.ts";
import { counters } from "./core/counters.ts";
import { logError } from "./core/log-error.ts";
import { Assets } from "./endpoints/files/assets.ts";
import { createMonitorPages } from "./endpoints/monitor/pages.ts";
import { AppProxies } from "./endpoints/proxy/apps.ts";
import { healthChecks } from "./endpoints/proxy/health-check.ts";
import { receiveBroadcast, webSocketsFinished } from "./endpoints/websocket/setup.ts";
import { webGlobals } from "./request/web/globals.compat.ts";
import type { SiteContext } from "./routing/site.ts";
import { Application } from "./runtime/application/application.ts";
import { borrowedFiles } from "./runtime/application/borrowed-files.ts";
import { keepDirectory } from "./runtime/application/directories.ts";
import { notify } from "./runtime/life-cycle/hooks.ts";
import { WorkerLifeCycle } from "./runtime/life-cycle/life-cycle.ts";
import { Mailboxes } from "./runtime/life-cycle/mailboxes.ts";
import { CoroutineScheduler } from "./runtime/tasks/coroutines.ts";
import { createProtocolFactories } from "./server.ts";
import { Acceptor, type ListeningSocket } from "./transport/accept/acceptor.ts";
import { Pump } from "./transport/connection/pump.ts";
import { DomainContexts } from "./transport/tls/contexts.ts";
import { KeymgrLink } from "./transport/tls/keymgr-link.ts";

const apps = new AppProxies();

const parent: Channel = connectToParent({
  ...apps.dispatcher,
  configure,
  listener: (listener, fd) => listeners.push({ ...listener, fd }),
  directory: ({ path }, fd) => keepDirectory(path, fd),
  counters: (_nothing, fd) => counters.attach(map(fd)),
  start,
  clusterLink: (_nothing, fd) => cluster.attach(fd),
  keymgrLink: (_nothing, fd) => keymgr.attach(fd),
  credentials(batch) {
    for (const [domain, credentials] of batch) {
      if (contexts.install(domain, credentials)) pump.retireWhere((connection) => connection.tls?.domainId === domain);
    }
  },
  async serve() {
    await Promise.all([keymgr.ready(), cluster.join(parent)]);
    acceptor.open();
    healthChecks.start();
  },
  broadcast: receiveBroadcast,
  deliver: (piece) => mail.deliver(piece),
  signal: ({ signal }) => notify("signal", signal),
  prepareReload: () => lifeCycle.prepareReload(),
  cancelReload: () => lifeCycle.cancelReload(),
  drain({ timeout, isStopping }) {
    acceptor.close();
    const drained = Promise.all([pump.drain(timeout, isStopping), cluster.drain(timeout, isStopping)])
      .then(webSocketsFinished)
      .then(() => coroutines.endAll());
    lifeCycle.endAfter(drained, isStopping ? "stop" : "reload").then(() => process.exit(0));
  },
});

const pump = new Pump();
const acceptor = new Acceptor(pump);
const keymgr = new KeymgrLink();
const contexts = new DomainContexts();
const lifeCycle = new WorkerLifeCycle(parent, acceptor);
const mail = new Mailboxes();
const coroutines = new CoroutineScheduler();
const cluster = new ClusterClient();
const listeners: { server: string; binding: number; fd: number }[] = [];

function map(fd: number): SharedArrayBuffer {
  const memory = native.mapSharedMemory(fd);
  closeSync(fd);
  return memory;
}

/** 0 in the worker of `redoubt check`, which has no listeners. */
function portOf(server: string): number {
  const listener = listeners.find((each) => each.server === server);
  return (listener && native.localAddress(listener.fd)?.port) ?? 0;
}

async function start(assignment: Assignment, ringFd: number, boardFd: number, lender: number): Promise<string[]> {
  const { id, count, settings } = assignment;
  startDebugging();
  const ring = new RingWriter(map(ringFd));
  const board = new LoadBoard(map(boardFd), ((id - 1) % count) + 1);
  borrowedFiles.attach(lender);
  pump.start(settings.http.sendTimeout);
  counters.addGauge(Slot.connections, () => pump.size);
  provideApi(assignment, { parent, lifeCycle, mail, coroutines });

  const application = await Application.load(assignment, ring);
  const accessLogger = new AccessLogger(settings, ring);
  const context: SiteContext = {
    settings,
    application,
    accessLogger,
    contexts,
    keymgr,
    assets: new Assets(settings.files.assets),
    monitorPages: createMonitorPages(parent),
    apps,
    requests: { active: 0 },
    portOf,
  };
  const factories = createProtocolFactories(context);
  cluster.prepare(context);
  await application.prepared();
  webGlobals.settle();
  const onloads = settings.modules.flatMap(({ onload }) => (onload ? application.callable(onload) : []));
  // Worker 0 only shows `redoubt check` that the application loads.
  if (id === 0) return [];
  await lifeCycle.start(onloads);
  acceptor.prepare(
    listeners.map(
      ({ server, binding, fd }): ListeningSocket => ({
        fd,
        factory: factories(server, binding),
        isShared: !settings.servers.some(({ name, worker }) => name === server && worker),
      }),
    ),
    board,
    settings.workers,
  );
  return application.handlerNames;
}

/** Runs in place of `start`, in the short-lived child that only asks an application for its configuration. */
async function configure(assignment: Assignment, lender: number): Promise<Declaration[]> {
  borrowedFiles.attach(lender, assignment.codeDirectories.application);
  provideApi(assignment, { parent, lifeCycle, mail, coroutines });
  return (await Application.load(assignment, { handler: 0 })).declarations;
}

process.on("uncaughtException", (error) => {
  logError("uncaught exception", error);
  process.exit(1);
});

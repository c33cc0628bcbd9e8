import { closeSync, constants, openSync } from "node:fs";
import { currentPathOf } from "../../base/descriptors.ts";
import { failure, messageOf } from "../../base/errors.ts";
import { log } from "../../base/log.ts";
import { O_PATH } from "../../base/paths.ts";
import { createCounters, readCounters } from "../../ipc/counters.ts";
import type { Assignment, Credentials, Dispatcher } from "../../ipc/messages.ts";
import { createRing, RingReader } from "../../ipc/ring.ts";
import { native } from "../../native/index.ts";
import { built, installationRoot } from "../../native/installation.ts";
import { codeDirectoriesOf, libraryDirectoriesOf } from "../../sandbox/code-directories.ts";
import type { FileGrants } from "../../sandbox/file-grants.ts";
import type { Program } from "../../sandbox/launch.ts";
import type { Plan } from "../../sandbox/plan.ts";
import type { Settings } from "../../settings/model.ts";
import { workerDirectories } from "../../settings/queries.ts";
import type { AccessLog } from "./access-logs.ts";
import { Child } from "./child.ts";
import { totals, workerTotals } from "./control/totals.ts";
import { startInstrumented } from "./debugging/worker.ts";
import type { Egress } from "./egress/egress.ts";
import { lendFiles } from "./file-lender.ts";
import type { Listener } from "./listeners.ts";
import { raiseOomScore } from "./resources.ts";

const RING_CAPACITY = 4 * 1024 * 1024;
const RING_INTERVAL = 50;
const CREDENTIALS_AT_ONCE = 100;
/** Roughly the descriptors that Node, the pump and the channels hold before the first connection. */
const RUNTIME_DESCRIPTORS = 32;

export const WORKER_PROGRAM: Omit<Program, "title"> = {
  entry: "processes/worker/main.js",
  nodeFlags: ["--experimental-vfs"],
  environment: process.env,
};

export function codeDirectoriesFor(settings: Settings): Assignment["codeDirectories"] {
  // A task's thread starts inside the jail, and loads the server's own code there.
  return { application: codeDirectoriesOf(settings), libraries: [...libraryDirectoriesOf(installationRoot), built()] };
}

export interface WorkerSetup {
  assignment: Assignment;
  plan: Plan;
  /** Unset: they are worked out from the plan. */
  grants?: FileGrants;
  egress: Egress;
  listeners: readonly Listener[];
  accessLogs: readonly AccessLog[];
  loadBoard: number;
  services(worker: Worker): Dispatcher;
}

export interface WorkerEnd {
  /** As in "exited with status 1". */
  ending: string;
  /** The handler that was running. */
  handler?: string;
}

/** The parent's side of one worker process. */
export class Worker {
  readonly id: number;
  readonly child: Child;
  /** Resolves once its last access-log lines have been taken. */
  readonly ended: Promise<WorkerEnd>;
  readonly #setup: WorkerSetup;
  readonly #ringFd: number;
  readonly #ring: RingReader;
  #counters?: SharedArrayBuffer;
  #handlerNames?: string[];
  #ringIsSound = true;
  readonly #appendLine = (index: number, line: string): void => this.#setup.accessLogs[index]?.append(line);

  constructor(setup: WorkerSetup) {
    const { id, settings } = setup.assignment;
    const { affinity, descriptorLimit } = settings.workers;
    const given = RUNTIME_DESCRIPTORS + setup.listeners.length + workerDirectories(settings).length;
    this.id = id;
    this.#setup = setup;
    try {
      this.#ringFd = createRing(setup.accessLogs.length > 0 ? RING_CAPACITY : 0);
    } catch (error) {
      throw failure("reserve memory for the access log", error);
    }
    this.#ring = new RingReader(native.mapSharedMemory(this.#ringFd));
    const name = `worker ${id}`;
    const program = {
      ...WORKER_PROGRAM,
      reportsFiles: true,
      cpu: affinity ? id - 1 : undefined,
      descriptorLimit: descriptorLimit && descriptorLimit + given,
    };
    try {
      this.child = startInstrumented(name, settings, program, setup.plan, (instrumented, plan) =>
        setup.egress.serve(
          instrumented,
          (served) =>
            new Child(name, served, plan, setup.services(this), plan === setup.plan ? setup.grants : undefined),
        ),
      );
    } catch (error) {
      this.#releaseRing();
      throw error;
    }
    raiseOomScore(this.child);
    this.ended = this.#drainRingUntilEnd();
  }

  /** By slot. */
  get counters(): number[] | undefined {
    return this.#counters && readCounters(this.#counters);
  }

  /** The handler that is running. */
  get handler(): string | undefined {
    return this.#handlerNames?.[this.#ring.handler - 1];
  }

  get isStarted(): boolean {
    return this.#handlerNames !== undefined;
  }

  /** Resolves once the application has loaded. The worker accepts nothing until it is told to serve. */
  async start(): Promise<void> {
    const { assignment, listeners, loadBoard } = this.#setup;
    const { channel } = this.child;
    this.#handlerNames = await this.child.start(assignment.settings.workers.startTimeout, () => {
      for (const { server, binding, fd } of listeners)
        channel.tell("listener", { server, binding }, native.duplicate(fd));
      for (const path of workerDirectories(assignment.settings))
        channel.tell("directory", { path }, openDirectory(path));
      channel.tell("counters", undefined, this.#shareCounters());
      return channel.ask(
        "start",
        { ...assignment, settings: withoutPairs(assignment.settings) },
        native.duplicate(this.#ringFd),
        native.duplicate(loadBoard),
        this.lendFiles(this.child),
      );
    });
  }

  /** Settles once the worker has them, or has ended. */
  install(credentials: ReadonlyMap<string, Credentials>): Promise<unknown> {
    const { channel } = this.child;
    // A revocation list may be as large as a frame can be, so a domain that verifies clients travels alone.
    const batches = Map.groupBy(credentials, ([domain, { clientCa }], index) =>
      clientCa ? domain : Math.floor(index / CREDENTIALS_AT_ONCE),
    );
    return Promise.allSettled(batches.values().map((batch) => channel.ask("credentials", batch)));
  }

  /** Returns a socket on which `borrower`, the worker or a probe in its place, can borrow the worker's code. */
  lendFiles(borrower: Child): number {
    const { assignment, plan } = this.#setup;
    const { application, libraries } = assignment.codeDirectories;
    const { secrets } = this.child.grants;
    return lendFiles(borrower, { directories: [...application, ...libraries], secrets, user: plan.user });
  }

  #shareCounters(): number {
    const fd = createCounters();
    this.#counters = native.mapSharedMemory(fd);
    workerTotals.include(this.#counters, this.ended);
    return fd;
  }

  async #drainRingUntilEnd(): Promise<WorkerEnd> {
    const timer = this.#setup.accessLogs.length > 0 ? setInterval(() => this.#drainRing(), RING_INTERVAL) : undefined;
    const ending = await this.child.ended;
    clearInterval(timer);
    this.#drainRing();
    this.#ring.drainDrafts(this.#appendLine);
    const { handler } = this;
    this.#releaseRing();
    return { ending, handler };
  }

  #releaseRing(): void {
    this.#ring.release();
    closeSync(this.#ringFd);
  }

  #drainRing(): void {
    if (!this.#ringIsSound) return;
    try {
      this.#ring.drain(this.#setup.accessLogs.length, this.#appendLine);
    } catch (error) {
      this.#ringIsSound = false;
      this.child.expel(messageOf(error));
      return;
    }
    const dropped = this.#ring.takeDropped();
    totals.droppedLogLines += dropped;
    if (dropped > 0)
      log.warn(`dropped ${dropped} access-log lines: the ring of ${this.child.name} was full`, { dropped });
  }
}

/** A worker has no use for their paths, which are two fifths of the settings of thousands of domains. */
function withoutPairs(settings: Settings): Settings {
  const domains = settings.domains.map((domain) => ({ ...domain, certFile: undefined, keyFile: undefined }));
  return { ...settings, domains };
}

/** A link in place of the path that the settings resolved could lead out of the jail. */
function openDirectory(path: string): number {
  let fd: number;
  try {
    fd = openSync(path, O_PATH | constants.O_DIRECTORY);
  } catch (error) {
    throw failure(`open ${path}`, error);
  }
  if (currentPathOf(fd) === path) return fd;
  closeSync(fd);
  throw new Error(`${path} has been replaced by a link; reload the server to follow it`);
}

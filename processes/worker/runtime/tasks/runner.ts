// Runs in a thread of the pool, and takes one job at a time. Nothing that it imports may need the addon.
import { createRequire } from "node:module";
import { setImmediate as nextTurn } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { deserialize } from "node:v8";
import { parentPort, receiveMessageOnPort, workerData } from "node:worker_threads";
import type { Logger, pino } from "pino";
import { log, logger } from "../../../../api/log.ts";
import { worker } from "../../../../api/worker.ts";
import { lazy } from "../../../../base/lazy.ts";
import { sendLogTo } from "../../../../base/log.ts";
import { writeOutputSynchronously } from "../../../../base/output.compat.ts";
import { hostNames } from "../../../../sandbox/host-names.ts";
import { reportPortsOfFailedLookups } from "../../../../sandbox/peer-reports.compat.ts";
import { quoted, suggestion } from "../../../../settings/errors.ts";
import { reportDeniedFiles } from "../application/denied-files.compat.ts";
import { COMPILER, prepareImports } from "../application/modules.ts";
import { ChannelEnd, copyOf } from "./channel.ts";
import { packError } from "./errors.ts";
import type { Envelope, Job, Outcome, Report, ThreadSetup } from "./protocol.ts";
import { sendLine } from "./thread-log.ts";

const setup: ThreadSetup = workerData;

// The first job must not overtake the files that are already waiting.
const waiting = receiveMessageOnPort(setup.resolverFiles);
if (waiting) hostNames.use(waiting.message);
setup.resolverFiles.on("message", (files) => hostNames.use(files)).unref();
reportPortsOfFailedLookups();

function report(message: Report): void {
  parentPort?.postMessage({ redoubtReport: message } satisfies Envelope);
}

function createLogger(): Logger {
  const create: typeof pino = createRequire(import.meta.url)("pino");
  const write = (line: string): void => sendLine(setup.log, line);
  return create({ level: setup.logLevel, base: undefined, timestamp: false }, { write });
}

/** Counts timers, sockets and the like. Ports are left out, since jobs and console output open and close them. */
function countActivities(): number {
  return process.getActiveResourcesInfo().filter((kind) => kind !== "MessagePort").length;
}

async function load({ module, name }: Job): Promise<(input: unknown, channel: ChannelEnd) => unknown> {
  const exports = await importModule(module);
  const table = Object.hasOwn(exports, name) ? exports : Object(exports["module.exports"]);
  if (Object.hasOwn(table, name) && typeof table[name] === "function") return table[name];
  throw new TypeError(`${module} exports no function ${quoted(name)}${suggestion(name, Object.keys(exports))}`);
}

async function run(job: Job): Promise<void> {
  const channel = new ChannelEnd(job.port);
  // Makes the thread exit if the module fails to load, because Node would cache that failure.
  let activitiesBefore = -1;
  let outcome: Outcome;
  try {
    const task = await load(job);
    activitiesBefore = countActivities();
    outcome = { value: copyOf(await task(deserialize(job.input), channel), "the task's result") };
  } catch (error) {
    outcome = { error: packError(error) };
  }
  channel.sendRest();
  channel.close();
  // A rejection that the task left unhandled surfaces now, and not under the next task.
  await nextTurn();
  // A thread that the task left work running in exits, so that the work cannot crash the next task.
  const willExit = countActivities() > activitiesBefore;
  report({ outcome, willExit });
  if (willExit) process.exit();
}

writeOutputSynchronously();
Object.freeze(Object.assign(worker, setup.worker, { args: Object.freeze(setup.worker.args) }));
logger.provide(lazy(createLogger));
sendLogTo((level, message, fields) => log[level](fields, message));
reportDeniedFiles();
const dist = new URL("../../../../", import.meta.url);
const importModule = prepareImports(new URL("api/index.js", dist), () => fileURLToPath(new URL(COMPILER, dist)));
parentPort?.on("message", run);

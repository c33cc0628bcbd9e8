// Goes through a start with the server's own parts, leaving out whatever would change anything.

import { closeSync } from "node:fs";
import { constants } from "node:os";
import { messageOf } from "../../base/errors.ts";
import { createLoadBoard } from "../../ipc/load-board.ts";
import { built } from "../../native/installation.ts";
import { inspectHost } from "../../sandbox/host.ts";
import type { Plan } from "../../sandbox/plan.ts";
import type { Policy } from "../../sandbox/policy.ts";
import { failQuietly } from "../../sandbox/rules.ts";
import type { LoadedSettings } from "../../settings/load.ts";
import type { Settings } from "../../settings/model.ts";
import type { PromiseName } from "../../settings/promises.ts";
import { Certificates } from "./certificates.ts";
import { readPeerTrust } from "./client-trust.ts";
import { Egress } from "./egress/egress.ts";
import { workerCount } from "./generation.ts";
import { Keymgr } from "./keymgr.ts";
import { draftSandboxes, type Plans } from "./sandboxes.ts";
import { readSiteFiles } from "./site-files.ts";
import { codeDirectoriesFor, Worker } from "./worker.ts";

const WRITING: readonly PromiseName[] = ["wpath", "cpath", "dpath", "tmppath", "fattr", "chown"];
const CONNECTING: readonly PromiseName[] = ["inet", "dns", "unix"];

/** Resolves with what would keep the server from starting. Each of `checks` throws if it finds a problem. */
export async function dryRun(loaded: LoadedSettings, args: string[], checks: (() => unknown)[]): Promise<string[]> {
  const { settings } = loaded;
  const problems = new Set<string>();
  async function attempt<T>(step: () => T): Promise<Awaited<T> | undefined> {
    try {
      return await step();
    } catch (error) {
      problems.add(messageOf(error));
      return undefined;
    }
  }

  for (const step of checks) await attempt(step);
  await attempt(() => workerCount(settings));
  await attempt(() => readPeerTrust(settings));
  await attempt(() => readSiteFiles(settings));
  const plans = await attempt(() => draftSandboxes(loaded, inspectHost()));
  if (plans) {
    await attempt(() => loadCertificates(settings, plans));
    for (const plan of [plans.worker, ...plans.apps.map(({ sandbox }) => sandbox)])
      await attempt(() => readSecrets(plan));
    await attempt(() => loadApplication(settings, plans.worker, args));
  }
  return [...problems];
}

/** This keymgr has no store, so it keeps nothing that it makes. */
async function loadCertificates(settings: Settings, { keymgr: plan, acme }: Plans): Promise<void> {
  if (!plan) return;
  const keymgr = new Keymgr(() => {});
  try {
    await keymgr.ensure({ ...plan, directory: built("processes", "keymgr"), policy: { ...plan.policy, paths: [] } });
    await new Certificates(keymgr).load(settings, acme);
  } finally {
    await keymgr.stop();
  }
}

async function readSecrets(plan: Plan): Promise<void> {
  const egress = new Egress({ ...plan, directory: built("processes", "egress") }, 0);
  try {
    if (egress.holdsSecrets) await egress.start();
  } finally {
    await egress.stop();
  }
}

async function loadApplication(given: Settings, plan: Plan, args: string[]): Promise<void> {
  const settings = structuredClone(given);
  settings.workers.affinity = false;
  // The directory for bodies may be yet to be made.
  settings.http.bodyDiskOffload = 0;
  const pretendsToWrite = plan.policy.paths.filter(({ access }) => access === "rw").map(({ path }) => path);
  const loadBoard = createLoadBoard(0);
  const sealedPlan = {
    ...plan,
    policy: sealed(plan.policy),
    application: plan.application && { ...plan.application, pretendsToWrite },
  };
  const worker = new Worker({
    assignment: { id: 0, count: 0, settings, args, codeDirectories: codeDirectoriesFor(settings) },
    plan: sealedPlan,
    egress: new Egress(sealedPlan, 0),
    listeners: [],
    accessLogs: [],
    loadBoard,
    services: () => ({ post() {}, broadcast() {}, shutDown() {} }),
  });
  try {
    await worker.start();
  } catch (error) {
    const reason = messageOf((error as Error).cause ?? error).replace(/^it /, "the application ");
    const wasSealed = reachesOut(plan.policy) && /EPERM|EACCES|EAI_AGAIN|not permitted|denied|not ready/.test(reason);
    const hint = "check loads it with no network and no right to write; such work belongs in a start hook";
    throw new Error(wasSealed ? `${reason}\n${hint}` : reason);
  } finally {
    worker.child.kill();
    await worker.ended;
    closeSync(loadBoard);
  }
}

function reachesOut({ promises, paths, destinations, peers = destinations }: Policy): boolean {
  const isPromised = [...WRITING, ...CONNECTING].some((name) => promises.includes(name));
  return isPromised || peers.length > 0 || paths.some(({ access }) => access === "rw");
}

/** The application's first lines must not touch the files or the database of a server that is running. */
function sealed(policy: Policy): Policy {
  return {
    ...policy,
    peers: undefined,
    rules: [...failQuietly(constants.errno.EPERM, "socket"), ...policy.rules],
    promises: policy.promises.filter((name) => !WRITING.includes(name)),
    paths: policy.paths.map((grant) => (grant.access === "rw" ? { ...grant, access: "r" } : grant)),
  };
}

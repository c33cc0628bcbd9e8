import {
  chownSync,
  closeSync,
  constants,
  existsSync,
  fchownSync,
  mkdirSync,
  openSync,
  rmdirSync,
  statSync,
} from "node:fs";
import { dirname, join } from "node:path";
import { causeOf, codeOf, failure } from "../../base/errors.ts";
import { log } from "../../base/log.ts";
import { shellWord } from "../../base/shell.ts";
import { built } from "../../native/installation.ts";
import { policies } from "../../policies/roles.ts";
import { FileGrants } from "../../sandbox/file-grants.ts";
import type { Host } from "../../sandbox/host.ts";
import { heldToPeers, type Plan, planSandbox } from "../../sandbox/plan.ts";
import { asUser, type User } from "../../sandbox/users.ts";
import type { LoadedSettings } from "../../settings/load.ts";
import type { LocatedPath, Settings } from "../../settings/model.ts";
import { acmeNames, keyStoreOf, rootOf, StoreEntry, tlsDomains } from "../../settings/queries.ts";
import { type AppPlan, planApps } from "./apps/plan.ts";
import { checkData, prepareData } from "./data-directories.ts";
import { checkSecretFiles } from "./egress/secrets.ts";

export interface Plans {
  worker: Plan;
  /** Unset if nothing needs a key. */
  keymgr?: Plan;
  /** Unset if no domain has `acme yes`. */
  acme?: Plan;
  apps: AppPlan[];
}

type Configured = Pick<LoadedSettings, "settings" | "files">;

/** Reports every layer that the children will go without. It changes nothing on disk. */
export function draftSandboxes({ settings, files }: Configured, host: Host): Plans {
  const worker = planSandbox(settings, "worker", policies.worker(settings), host);
  const acme = acmeNames(settings).length > 0 ? planAcme(settings, host) : undefined;
  const needsKeys = acme || settings.servers.some((server) => server.tls);
  const keymgr = needsKeys ? planSandbox(settings, "keymgr", policies.keymgr(settings), host) : undefined;

  checkData(dataOfWorkers(settings), worker);
  // A front leaves them to its minions.
  const apps = settings.cluster?.role === "front" ? [] : planApps(settings, files, host);

  const plans = [worker, keymgr, acme, ...apps.map(({ sandbox }) => sandbox)].filter((plan) => plan !== undefined);
  plans.forEach(checkSecretFiles);
  const missing = [...new Set(plans.flatMap((plan) => plan.missing))];
  if (missing.length > 0 && settings.deployment === "production") {
    throw new Error(
      `deployment production needs every sandbox layer, but this host gives no ${missing.join("; and no ")}`,
    );
  }
  for (const layer of new Set([...missing, ...plans.flatMap((plan) => plan.waived)]))
    log.warn(`running without ${layer}`);
  for (const limit of new Set(plans.flatMap((plan) => plan.limits))) log.warn(limit);
  return { worker, keymgr, acme, apps };
}

/** Also makes the directories that children write in. */
export function planSandboxes(loaded: Configured, host: Host): Plans {
  const { settings } = loaded;
  const { worker, keymgr, acme, apps } = draftSandboxes(loaded, host);
  const { bodyDiskOffload, bodyDiskPath } = settings.http;
  try {
    if (bodyDiskOffload > 0) makeDirectoryFor(worker.user, bodyDiskPath);
  } catch (error) {
    throw failure(`http_body_disk_path: cannot make ${bodyDiskPath}`, error);
  }
  prepareData(dataOfWorkers(settings), worker, settings);
  const writes = worker.policy.paths.some(({ access }) => access === "rw");
  for (const path of writes ? new FileGrants(worker.policy).splitWritable : []) {
    log.warn(
      `a key lies beneath ${path}, so workers cannot make files directly in it; unveil a directory without keys`,
    );
  }
  return { worker, keymgr: keymgr && withStore(keymgr, settings), acme, apps };
}

function dataOfWorkers({ sandbox }: Settings): LocatedPath[] {
  return sandbox.unveiled.filter(({ isData }) => isData);
}

/** It needs no files, so unless it has a root of its own, it gets the one directory that holds only its code. */
function planAcme(settings: Settings, host: Host): Plan {
  const { root, skipChroot } = settings.privsep.acme;
  const policy = heldToPeers(policies.acme(settings), host);
  // A CA's directory may name other hosts.
  const peers = policy.peers?.flatMap((peer) => [peer, { ...peer, host: "*" }]);
  const plan = planSandbox(settings, "acme", { ...policy, peers }, host);
  if (root && root.path !== rootOf(settings, "worker")) return plan;
  return { ...plan, directory: built("processes", "acme"), chroot: host.canChroot && !skipChroot };
}

function withStore(plan: Plan, settings: Settings): Plan {
  const store = keyStoreOf(settings);
  const hasAcme = acmeNames(settings).length > 0;
  const folders = [
    ...(tlsDomains(settings).some((domain) => !domain.acme && !domain.certFile) ? [StoreEntry.selfSigned] : []),
    ...(hasAcme ? [StoreEntry.managed] : []),
  ];
  try {
    const isDefault = store !== rootOf(settings, "keymgr");
    if (folders.length > 0 && !(isDefault && isLeftByAnother(store, plan.user))) {
      makeDirectoryFor(plan.user, store);
      // A store that keymgr does not own is the operator's, and keymgr gets only these entries in it.
      if (plan.user && statSync(store).uid !== plan.user.uid) {
        for (const folder of folders) makeDirectoryFor(plan.user, join(store, folder));
        if (hasAcme) makeEmptyFileFor(plan.user, join(store, StoreEntry.accountKey));
      }
    }
  } catch (error) {
    log.warn(`keymgr cannot keep certificates in ${store}: ${causeOf(error)}; give it a root that it can write in`);
  }
  return existsSync(store) ? { ...plan, policy: policies.keymgr(settings), directory: store } : plan;
}

/**
 * A start with sudo after one without, or the reverse, finds a store that keymgr cannot enter. An empty one, as a start that
 * could not listen leaves it, is removed. One with keys is reported and left as it is, so that it still serves its owner.
 */
function isLeftByAnother(store: string, user: User | undefined): boolean {
  const { uid, gid } = user ?? { uid: process.geteuid?.(), gid: process.getegid?.() };
  const stats = statSync(store, { throwIfNoEntry: false });
  if (!stats || stats.uid === uid || stats.mode & (constants.S_IXGRP | constants.S_IXOTH)) return false;
  try {
    rmdirSync(store);
    return false;
  } catch {
    const remedy = `as root, run: chown -R ${uid}:${gid} ${shellWord(store)}`;
    log.warn(`keymgr's store ${store} belongs to user ${stats.uid}, not to user ${uid}; ${remedy}`);
    return true;
  }
}

function makeEmptyFileFor(user: User, path: string): void {
  if (existsSync(path)) return;
  const fd = openSync(path, "wx", 0o600);
  try {
    fchownSync(fd, user.uid, user.gid);
  } finally {
    closeSync(fd);
  }
}

function makeDirectoryFor(user: User | undefined, path: string): void {
  if (existsSync(path)) return;
  const make = (): void => mkdirSync(path, { mode: 0o700 });
  try {
    make();
  } catch (error) {
    // Another server that shares the store has just made it.
    if (codeOf(error) === "EEXIST" && existsSync(path)) return;
    if (!user || codeOf(error) !== "EACCES" || statSync(dirname(path)).uid !== user.uid) throw error;
    asUser(user, make);
    return;
  }
  if (user) chownSync(path, user.uid, user.gid);
}

// Finds out what the workers and each app can really reach, by having probes try.

import { readdirSync, statSync } from "node:fs";
import { dirname, join } from "node:path";
import { messageOf } from "../../../base/errors.ts";
import { isWithin, realPathOf } from "../../../base/paths.ts";
import type { Area, Reach, Trial } from "../../../ipc/reach.ts";
import { built } from "../../../native/installation.ts";
import { type Attempt, REACHED } from "../../../sandbox/attempts.ts";
import { codeDirectoriesOf } from "../../../sandbox/code-directories.ts";
import { PeerList } from "../../../sandbox/peer-list.ts";
import { keyFilesIn } from "../../../sandbox/secrets.ts";
import type { Destination, SandboxSettings } from "../../../settings/model.ts";
import type { AppGeneration } from "../apps/generation.ts";
import type { Child } from "../child.ts";
import type { Egress } from "../egress/egress.ts";
import type { Generation } from "../generation.ts";
import { Decoys } from "./decoys.ts";
import { type Probe, probeLikeApp, probeLikeWorker } from "./probes.ts";
import { wideningsOf } from "./widenings.ts";

const SHELL = "/bin/sh";

interface Subject {
  name: string;
  /** One of its processes. */
  model: Child;
  sandbox: SandboxSettings;
  /** The directories of its code. */
  code: string[];
  egress: Egress;
  probe: Probe;
  /** A file that the lender lends it, if it has a lender. */
  lent?: string;
}

type PlannedTrial = Omit<Trial, "outcome">;

export async function findReach(workers: Generation | undefined, apps: Iterable<AppGeneration>): Promise<Reach[]> {
  const worker = workers?.workers[0];
  if (!workers || !worker) throw new Error("no worker is running");
  const { settings, egress } = workers;
  const reaches = [
    await reachOf({
      name: "workers",
      model: worker.child,
      sandbox: settings.sandbox,
      code: codeDirectoriesOf(settings),
      egress,
      probe: probeLikeWorker(worker),
      lent: built("processes", "worker", "probe.js"),
    }),
  ];
  for (const { plan, instances, egress: ofApp } of apps) {
    const { name, sandbox, directory } = plan.app;
    const model = instances.keys().next().value?.child;
    const subject = { name: `app ${name}`, sandbox, code: [directory.path], egress: ofApp };
    if (model) reaches.push(await reachOf({ ...subject, model, probe: probeLikeApp(model) }));
    else reaches.push({ ...NOTHING, name: subject.name, failure: "it is not running" });
  }
  return reaches;
}

const NOTHING: Omit<Reach, "name"> = {
  trials: [],
  widenings: { files: [], programs: [], peers: [], calls: [] },
  peers: [],
  variables: [],
  secrets: [],
};

async function reachOf(subject: Subject): Promise<Reach> {
  const { name, model, sandbox, code } = subject;
  const { policy } = model.plan;
  const listed = policy.peers ?? policy.destinations;
  const secrets = (policy.heldSecrets?.entries ?? []).map((secret) => ({ name: secret.name, path: secret.path }));
  try {
    using decoys = new Decoys();
    const peers = new PeerList(listed);
    const ports = new Set(listed.flatMap((destination) => ("port" in destination ? destination.port : [])));
    const unlisted = (await decoys.open([...ports])).filter(({ target, port }) => !port || !peers.allows(target, port));
    const ofPeers = unlisted.map((attempt) => planned("peers", attempt));
    const direct = [...trialsOfFiles(subject, decoys), ...trialsOfProcesses(model), ...ofPeers];
    const trials = [
      ...(await run(direct, subject.probe)),
      ...(policy.peers ? await run(ofPeers, (attempts) => subject.probe(attempts, subject.egress)) : []),
    ];
    // The resolver's error does not say whether its query left.
    for (const trial of trials) if (trial.action === "query") trial.outcome = decoys.wasQueried ? REACHED : "EACCES";
    const widenings = wideningsOf(policy, sandbox, code, dirname(decoys.directory));
    return { name, trials, widenings, peers: [...new Set(listed.map(labelOf))], variables: model.variables, secrets };
  } catch (error) {
    return { ...NOTHING, name, secrets, failure: messageOf(error) };
  }
}

function planned(area: Area, attempt: Attempt, isGranted: boolean = false): PlannedTrial {
  return { area, ...attempt, isGranted };
}

async function run(trials: PlannedTrial[], probe: Probe): Promise<Trial[]> {
  const outcomes = await probe(trials.map(({ action, target, port }) => ({ action, target, port })));
  return trials.map((trial, index) => ({ ...trial, outcome: outcomes[index] ?? "failed" }));
}

function trialsOfFiles({ model, code, lent }: Subject, decoys: Decoys): PlannedTrial[] {
  const { paths, secrets, hidden = [] } = model.plan.policy;
  const keys = keyFilesIn(secrets);
  const others = [decoys.file, ...hidden.flatMap(sampleOf)];
  const each = (area: Area, action: Attempt["action"], targets: string[], isGranted?: boolean): PlannedTrial[] =>
    [...new Set(targets)].map((target) => planned(area, { action, target }, isGranted));
  const writable = paths.filter(({ access }) => access === "rw").map(({ path }) => path);
  const readOnly = paths.map(({ path }) => path).filter((path) => !writable.some((top) => isWithin(path, top)));
  return [
    ...each("keys", "read", keys),
    ...each("files", "read", readOnly, true),
    ...each("files", "write", writable, true),
    ...each("files", "read", others),
    ...each("files", "write", [decoys.directory, ...code]),
    ...(lent ? [...each("lender", "borrow", [lent], true), ...each("lender", "borrow", [...keys, ...others])] : []),
  ];
}

/** A file that stands for a hidden path. A directory would not: Landlock lets its names be listed from above. */
function sampleOf(path: string): string[] {
  try {
    if (!statSync(path).isDirectory()) return [realPathOf(path)];
    const file = readdirSync(path, { withFileTypes: true }).find((entry) => entry.isFile());
    return file ? [join(realPathOf(path), file.name)] : [];
  } catch {
    // It is not there, or is closed even to the parent.
    return [];
  }
}

function trialsOfProcesses(model: Child): PlannedTrial[] {
  const environments = [process.pid, model.pid].map((pid) => `/proc/${pid}/environ`);
  return [
    planned("programs", { action: "run", target: SHELL }),
    ...environments.map((target) => planned("variables", { action: "read", target })),
  ];
}

function labelOf(destination: Destination): string {
  if ("socket" in destination) return `unix:${destination.socket}`;
  const { host, port } = destination;
  return `${host.includes(":") ? `[${host}]` : host}:${port}`;
}

// The hub accepts the connections of a front's minions, and so parses what the network sends.
//
// It holds the key that comes from the token, and the bundle. It has no private key and no file, and runs no
// application code. It trusts no connection until that has proved the key. Workers get from it only
// keys that open one link once. The parent takes from it log lines, metrics and the list of minions.
import { randomUUID } from "node:crypto";
import { Channel } from "../../ipc/channel.ts";
import { connectToParent } from "../../ipc/parent-link.ts";
import { BundleServer } from "./bundle-server.ts";
import { ClusterListener } from "./listener.ts";
import { Members } from "./members.ts";
import { MinionMetrics } from "./metrics.ts";
import { Pairings } from "./pairings.ts";
import { Versions } from "./versions.ts";

/** Workers send nothing but answers. */
const WORKER_FRAME_LIMIT = 4096;

const parent: Channel = connectToParent({
  openHub({ key, software, expectsMinions }, fd) {
    if (expectsMinions) pairings.expectMinions();
    listener.open(fd, key, (socket) => members.admit(socket, { ...identity, software }));
  },
  publish: (bundle, contents) => versions.publish(bundle, contents),
  rollOut: (bundle, contents) => versions.rollOut(bundle, contents),
  rollBack: () => versions.rollBack(),
  metrics: () => metrics.collect([...members.all], members.offered?.version),
  clusterWorker(_serial, fd) {
    const worker: Channel = new Channel(fd, {
      frameLimit: WORKER_FRAME_LIMIT,
      dispatcher: {},
      onEnd: () => pairings.removeFrontWorker(worker),
    });
    pairings.addFrontWorker(worker);
  },
  relaySignal: (signal) => members.signal(signal),
});

const identity = { id: randomUUID(), startedAt: Date.now() };
const listener = new ClusterListener();
const bundles = new BundleServer();
const pairings = new Pairings(listener);
const members = new Members(parent, bundles, pairings);
const versions = new Versions(bundles, members);
const metrics = new MinionMetrics();

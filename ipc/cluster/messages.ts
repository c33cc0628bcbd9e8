// The cluster's part of the message table. The hub is the front's confined child, and the uplink a minion's.
// Between those two, the peer may be one release older or newer. It ignores a field that it does not know, and ends the
// connection over an unknown message. So new fields are optional, and new messages go only to peers that have them.

import * as v from "valibot";
import { FORWARDED_SIGNALS } from "../../base/signals.ts";
import { MAX_WORKERS } from "../../settings/model.ts";
import { count, fromParent, logLine, nothing } from "../shapes.ts";

export const digest = v.pipe(v.string(), v.regex(/^[\da-f]{64}$/));
const nodeName = v.pipe(v.string(), v.regex(/^[\w.-]{1,80}$/));
/** Redoubt's version. */
const software = v.pipe(v.string(), v.regex(/^[\w.+-]{1,40}$/));
const uuid = v.pipe(v.string(), v.uuid());
const workerId = v.pipe(count, v.minValue(1), v.maxValue(2 ** 30));
const workerCount = v.pipe(count, v.minValue(1), v.maxValue(MAX_WORKERS));

/** A single-use pre-shared key and its identity, both in hexadecimal. */
const ticket = v.object({ name: digest, key: digest });
export type Ticket = v.InferOutput<typeof ticket>;

const minionStatus = v.object({
  name: nodeName,
  address: v.string(),
  /** Its workers have the ids from this one on. */
  firstId: workerId,
  /** The number of its workers that are serving. */
  workers: count,
  /** The bundle that it serves, if any. */
  version: v.optional(digest),
  software,
});
export type MinionStatus = v.InferOutput<typeof minionStatus>;

/** How a hub introduces itself. `id` and `startedAt` last as long as its process. */
export const greeting = v.object({ id: uuid, startedAt: count, software });
export type Greeting = v.InferOutput<typeof greeting>;

/** A front's last good version. `since` is when it became that, and `isRolledOut` whether minions had tried it. */
const offer = v.object({ version: digest, since: count, isRolledOut: v.boolean() });
export type Offer = v.InferOutput<typeof offer>;

const release = v.object({ front: uuid, version: digest, settings: v.unknown() });
/** `latestStamp` is the latest `since` that the minion is offered. One that is stopping tries nothing. */
const trial = v.object({ isStopping: v.boolean(), latestStamp: count });

const introduction = v.object({
  name: nodeName,
  /** The same for as long as the minion's parent lives. */
  instance: uuid,
  software,
  count: workerCount,
  /** The ids that its workers have from an earlier join. */
  firstId: v.optional(workerId),
});
export type Introduction = v.InferOutput<typeof introduction>;

export const clusterMessages = {
  // A worker to the parent, and the parent's reply: a socket to the hub or the uplink.
  joinCluster: { body: nothing, answer: nothing },
  clusterLink: { body: nothing, descriptors: 1 },
  /** The parent to the hub or the uplink, with the other end. No two workers have the same serial. */
  clusterWorker: { body: fromParent<{ serial: number }>(), answer: nothing, descriptors: 1 },

  // The parent to the hub.
  /** With the listening socket. */
  openHub: { body: fromParent<{ expectsMinions: boolean; key: string; software: string }>(), descriptors: 1 },
  /** With the contents of the manifest's files, end to end. */
  publish: { body: fromParent<{ manifest: string } & Omit<Offer, "version">>(), descriptors: 1 },
  /** Likewise. Answered once every minion runs it, and followed by `publish` or `rollBack`. */
  rollOut: {
    body: fromParent<{ manifest: string; timeout: number }>(),
    answer: v.object({ minions: count, latestStamp: count }),
    descriptors: 1,
  },
  rollBack: { body: nothing },

  // The hub to the parent.
  minions: { body: v.array(minionStatus) },
  minionLog: { body: v.object({ node: nodeName, ...logLine.entries }) },

  // The hub to a front worker.
  /** The instances that have joined, and whether any of them serves. */
  roster: { body: v.object({ present: v.array(v.string()), isServed: v.boolean() }) },
  /** With a connection from a minion worker, of which `hello` has been read. Answered once another is needed. */
  useLink: {
    body: v.object({ ticket, hello: v.string(), node: nodeName, instance: v.string(), serial: count }),
    answer: nothing,
    descriptors: 1,
  },

  // The parent to the uplink.
  openUplink: {
    body: fromParent<{ fronts: { host: string; port: number }[]; key: string; introduction: Introduction }>(),
  },
  stopInstalling: { body: nothing },
  /** Answered once the last log lines have gone. */
  leave: { body: nothing, answer: nothing },

  // The parent to the uplink, which relays it to the hub.
  serving: { body: v.object({ version: digest }) },
  relayLog: { body: logLine },

  // The uplink to the parent.
  /** An offered bundle has been unpacked. */
  install: { body: v.object({ ...release.entries, ...offer.entries }) },
  /** So has that of a rollout. Answered once it serves. */
  installTrial: { body: release, answer: trial },
  /** Answered once the minion has gone back. */
  abandonTrial: { body: v.object({ front: uuid }), answer: nothing },
  frontLost: { body: v.object({ front: uuid }) },
  useIds: { body: v.object({ firstId: workerId }) },
  /** Unknown while another server of an upgrade uses the store too. */
  versionsInUse: { body: nothing, answer: v.optional(v.array(digest)) },

  // The uplink to a minion worker.
  /** With a new connection to the front. */
  serveLink: { body: ticket, descriptors: 1 },

  // The uplink to the hub.
  join: { body: introduction, answer: v.object({ name: nodeName }) },
  /** To the primary front. Answered with the ids that it has if they are free, and otherwise with others. */
  claimIds: { body: v.object({ firstId: v.optional(workerId) }), answer: workerId },
  /** To the other fronts, any of which may become the primary. */
  holdIds: { body: v.object({ firstId: workerId }) },
  /** The serials of the workers that take requests. */
  workers: { body: v.pipe(v.array(count), v.maxLength(2 * MAX_WORKERS)) },

  // The hub to the uplink.
  offer: { body: offer },
  /** The minion runs the version until this front offers it, ends the trial, or is lost. */
  tryVersion: { body: v.object({ version: digest }), answer: trial },
  endTrial: { body: nothing, answer: nothing },
  dial: { body: v.object({ serial: count, ticket }) },

  // From one minion's parent to the others', through the uplinks and the hub. Broadcasts go the same way.
  relayMail: {
    body: v.object({ mailbox: v.string(), from: workerId, to: v.optional(count), data: v.string() }),
    answer: nothing,
  },
  /** From the front's parent to each minion's. */
  relaySignal: { body: v.object({ signal: v.picklist(FORWARDED_SIGNALS) }) },
};

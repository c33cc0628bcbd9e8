// The cluster's part of the message table. The hub is the front's confined child, and the uplink a minion's.

import * as v from "valibot";
import { FORWARDED_SIGNALS } from "../../base/signals.ts";
import { MAX_WORKERS } from "../../settings/model.ts";
import { count, fromParent, logLine, nothing } from "../shapes.ts";

export const digest = v.pipe(v.string(), v.regex(/^[\da-f]{64}$/));
const nodeName = v.pipe(v.string(), v.regex(/^[\w.-]{1,80}$/));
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
});
export type MinionStatus = v.InferOutput<typeof minionStatus>;

/** A rollout replaces the workers even if the version and their ids are the same. */
const offer = v.object({ version: digest, firstId: workerId, isRollout: v.boolean() });

const introduction = v.object({
  name: nodeName,
  /** The same for as long as the minion's parent lives. */
  instance: v.pipe(v.string(), v.uuid()),
  /** Redoubt's version. */
  software: v.string(),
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
  publish: { body: fromParent<{ manifest: string; isRollout: boolean }>(), descriptors: 1 },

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
  openUplink: { body: fromParent<{ host: string; port: number; key: string; introduction: Introduction }>() },
  /** Answered once the last log lines have gone. */
  leave: { body: nothing, answer: nothing },

  // The parent to the uplink, which relays it to the hub.
  serving: { body: v.object({ version: digest }) },
  relayLog: { body: logLine },

  // The uplink to the parent.
  /** A bundle has been unpacked. Answered with the versions that are still in use. */
  install: { body: v.object({ ...offer.entries, settings: v.unknown() }), answer: v.array(digest) },

  // The uplink to a minion worker.
  /** With a new connection to the front. */
  serveLink: { body: ticket, descriptors: 1 },

  // The uplink to the hub.
  join: { body: introduction, answer: v.object({ name: nodeName, firstId: workerId }) },
  /** The serials of the workers that take requests. */
  workers: { body: v.pipe(v.array(count), v.maxLength(2 * MAX_WORKERS)) },

  // The hub to the uplink.
  offer: { body: offer },
  dial: { body: v.object({ serial: count, ticket }) },

  // From one minion's parent to the others', through the uplinks and the hub. Broadcasts go the same way.
  relayMail: {
    body: v.object({ mailbox: v.string(), from: workerId, to: v.optional(count), data: v.string() }),
    answer: nothing,
  },
  /** From the front's parent to each minion's. */
  relaySignal: { body: v.object({ signal: v.picklist(FORWARDED_SIGNALS) }) },
};

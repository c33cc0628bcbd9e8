// What one parent says to the next during an upgrade. The two may be different releases, so these messages, and the
// keys of sockets in them, may gain optional fields and must never change otherwise.
import * as v from "valibot";
import { count, nothing } from "./shapes.ts";

/** Tells a new parent that it has a predecessor. Its value is STAND_IN, or a descriptor and the stand-in's pid. */
export const HANDOVER_VARIABLE = "REDOUBT_HANDOVER";
export const STAND_IN = "stand-in";
/** Where a stand-in finds the old parent, and the one that will take over from it in turn. */
export const StandInDescriptor = { predecessor: 3, successor: 4 } as const;
/** Workers' persistent state travels in one frame. */
export const HANDOVER_FRAME_LIMIT: number = 1024 ** 3;

const socket = v.object({
  /** Whose it is. */
  owner: v.picklist(["server", "cluster"]),
  key: v.string(),
  /** The configured port of a TCP socket. */
  port: v.optional(count),
  /** The file of a Unix socket. */
  file: v.optional(v.string()),
  /** Set if it came from a service manager. */
  activation: v.optional(v.object({ isDualStack: v.boolean() })),
});
export type InheritedSocket = v.InferOutput<typeof socket>;

const running = v.object({ apps: v.array(v.object({ name: v.string(), overlap: v.boolean() })), minions: count });
/** What runs under the predecessor. */
export type Running = v.InferOutput<typeof running>;

export const handoverMessages = {
  // The successor to the predecessor.
  /** Answered after the last `inheritSocket`. */
  inherit: { body: nothing, answer: running },
  /** By the worker's id. It fails if a worker vetoes. */
  inheritState: { body: nothing, answer: v.array(v.tuple([count, v.string()])) },
  /** The successor did not start, so the workers go on with their state. */
  takeOverFailed: { body: nothing },
  /** The successor serves. Answered once these apps, which cannot overlap with its own, have stopped. */
  takeOver: { body: v.object({ apps: v.array(v.string()) }), answer: nothing },

  // The predecessor to the successor.
  inheritSocket: { body: socket, descriptors: 1 },
};

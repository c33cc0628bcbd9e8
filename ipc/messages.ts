// Every message between processes. Who may send which is up to each receiver's dispatchers.

import * as v from "valibot";
import type { ForwardedSignal } from "../base/signals.ts";
import type { Attempt } from "../sandbox/attempts.ts";
import type { Jail } from "../sandbox/enter.ts";
import type { ResolverFiles } from "../sandbox/resolver.ts";
import type { Settings } from "../settings/model.ts";
import { acmeMessages } from "./acme-messages.ts";
import { clusterMessages } from "./cluster/messages.ts";
import { egressMessages } from "./egress.ts";
import { handoverMessages } from "./handover.ts";
import { certificate, count, fromParent, logLine, nothing } from "./shapes.ts";

const base64 = v.string();

export type Certificate = v.InferOutput<typeof certificate>;

/** All that a worker needs to handshake for a domain. */
export interface Credentials extends Certificate {
  clientCa?: string[];
  crl?: string[];
}

export interface Assignment {
  id: number;
  count: number;
  settings: Settings;
  args: string[];
  /** The persistent state of the worker that this one succeeds. */
  state?: string;
  /** Those of the application, and those of the server's own libraries. */
  codeDirectories: { application: string[]; libraries: string[] };
}

const declaration = v.object({ at: v.string(), name: v.string(), words: v.array(v.string()), opensBlock: v.boolean() });

interface Definition {
  body: v.GenericSchema;
  /** Present if the sender waits for an answer. */
  answer?: v.GenericSchema;
  /** How many descriptors come with the message. They belong to the receiver. */
  descriptors?: number;
}

export const messages = {
  // The parent to any child.
  confine: { body: fromParent<Jail>(), answer: nothing },
  ping: { body: nothing, answer: nothing },
  /** One of them has changed. */
  resolverFiles: { body: fromParent<ResolverFiles>() },

  // Any child to the parent.
  log: { body: logLine },
  /** With the descriptor on which the child's denied calls arrive. */
  filterLoaded: { body: nothing, descriptors: 1 },

  // The parent to a worker.
  /** `binding` is a place in that server's list. */
  listener: { body: fromParent<{ server: string; binding: number }>(), descriptors: 1 },
  /** A directory that the worker may be unable to reach by its path. */
  directory: { body: fromParent<{ path: string }>(), descriptors: 1 },
  counters: { body: nothing, descriptors: 1 },
  keymgrLink: { body: nothing, descriptors: 1 },
  credentials: { body: fromParent<[domain: string, credentials: Credentials][]>(), answer: nothing },
  /** With the log ring, the load board and the socket for borrowing files. Answered with the handlers' names. */
  start: { body: fromParent<Assignment>(), answer: v.array(v.string()), descriptors: 3 },
  /** In place of `start`, with the socket for borrowing files. */
  configure: { body: fromParent<Assignment>(), answer: v.array(declaration), descriptors: 1 },
  /** Sent once the whole generation has started. */
  serve: { body: nothing, answer: nothing },
  /** Answered once the worker accepts no more. `isStopping` is false if other workers take over. */
  drain: { body: fromParent<{ timeout: number; isStopping: boolean }>(), answer: nothing },

  signal: { body: fromParent<{ signal: ForwardedSignal }>() },
  prepareReload: { body: nothing, answer: v.object({ veto: v.optional(v.string()), state: v.optional(base64) }) },
  cancelReload: { body: nothing },
  deliver: { body: fromParent<{ mailbox: string; from: number; data: string }>(), answer: nothing },

  /** With the queue of connections to a port of one of an app's instances. */
  appPort: { body: fromParent<{ id: number; app: string; number: number; isSecure: boolean }>(), descriptors: 1 },
  /** The port of each instance, or null while it has none. */
  routeApp: {
    body: fromParent<{ app: string; ids: (number | null)[]; isStarting: boolean; overlaps: boolean }>(),
    answer: nothing,
  },
  /** Answered once the worker has nothing under way at these ports, which are no longer routed to. */
  drainAppPorts: { body: fromParent<{ ids: number[] }>(), answer: nothing },

  // A worker to the parent.
  metrics: { body: nothing, answer: v.string() },
  /** Answered with what keeps the server from being ready. */
  readiness: { body: nothing, answer: v.array(v.string()) },
  shutDown: { body: v.object({ status: v.pipe(count, v.maxValue(255)) }) },
  /** From a worker that has drained. Answered with true, once the others have ended, for the first to ask. */
  awaitTeardown: { body: nothing, answer: v.boolean() },

  // A worker to the parent, which relays it to the other workers.
  post: { body: v.object({ mailbox: v.string(), to: v.optional(count), data: base64 }), answer: nothing },
  broadcast: { body: v.object({ topic: v.optional(v.string()), binary: v.boolean(), data: v.string() }) },

  // A worker to the parent, on the socket for borrowing files.
  /** A directory's answer has `entries`. A file's has a descriptor. A failure's text is an errno name. */
  borrow: {
    body: v.object({ path: v.string() }),
    answer: v.object({ realPath: v.string(), entries: v.optional(v.array(v.string())) }),
  },

  // The parent to an audit's probe.
  probe: { body: fromParent<{ attempts: Attempt[] }>(), answer: v.array(v.string()), descriptors: 1 },

  // The parent to keymgr.
  workerLink: { body: fromParent<{ link: number }>(), descriptors: 1 },
  /** With the certificate file and the key file; the names are for messages. */
  loadPair: { body: fromParent<{ certFile: string; keyFile: string }>(), answer: certificate, descriptors: 2 },
  loadSelfSigned: { body: fromParent<{ names: string[]; keep: boolean }>(), answer: certificate },
  retainKeys: { body: fromParent<{ keys: string[] }>() },
  rotateTickets: { body: fromParent<{ interval: number }>() },

  // Keymgr to the parent.
  misbehaved: { body: v.object({ link: count, violation: v.string() }) },

  // A worker to keymgr.
  signHandshake: {
    body: v.object({ key: v.string(), digest: v.string(), pss: v.boolean(), message: base64 }),
    answer: base64,
  },

  // Keymgr to a worker.
  ticketKeys: { body: base64 },

  ...egressMessages,
  ...handoverMessages,
  ...acmeMessages,
  ...clusterMessages,
} satisfies Record<string, Definition>;

type Table = typeof messages;
export type MessageType = keyof Table;
export type Question = { [T in MessageType]: Table[T] extends { answer: unknown } ? T : never }[MessageType];
export type Body<T extends MessageType> = v.InferOutput<Table[T]["body"]>;
export type Answer<T extends MessageType> = Table[T] extends { answer: v.GenericSchema }
  ? Exclude<v.InferOutput<Table[T]["answer"]>, undefined> extends never
    ? // biome-ignore lint/suspicious/noConfusingVoidType: the result of a function that returns nothing
      void
    : v.InferOutput<Table[T]["answer"]>
  : unknown;

/** What one peer may send, and what is done about it. A throw becomes the answer to a question. */
export type Dispatcher = {
  [T in MessageType]?: (body: Body<T>, ...descriptors: number[]) => Answer<T> | Promise<Answer<T>>;
};

export function definitionOf(type: MessageType): Definition {
  return messages[type];
}

/** What a frame holds: a message, with an id if it is a question, or the answer to one. */
const messageFrame = v.object({ type: v.string(), id: v.optional(count), body: v.optional(v.unknown()) });
const answerFrame = v.object({ answers: count, body: v.optional(v.unknown()), failure: v.optional(v.string()) });
/** Not a union, which would word the reasons why each answer is no message. */
export const envelope = v.lazy((frame) => (Object.hasOwn(Object(frame), "type") ? messageFrame : answerFrame));

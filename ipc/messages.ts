// Every message between processes. Who may send which is up to each receiver's dispatchers.
import * as v from "valibot";
import type { Jail } from "../sandbox/enter.ts";
import type { Settings } from "../settings/model.ts";

const nothing = v.optional(v.never());
const count = v.pipe(v.number(), v.safeInteger(), v.minValue(0));
const base64 = v.string();

/** For bodies that only the parent sends: its children have no choice but to trust it. */
function fromParent<T>(): v.GenericSchema<T> {
  return v.custom<T>(() => true);
}

/** A certificate chain, and the name under which keymgr holds its key. */
const certificate = v.object({ chain: v.string(), key: v.string() });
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
  /** Those of the application, and those of the server's own libraries. */
  codeDirectories: { application: string[]; libraries: string[] };
}

export const logLevels = ["debug", "info", "warn", "error"] as const;
export type LogLevel = (typeof logLevels)[number];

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

  // Any child to the parent.
  log: {
    body: v.object({ level: v.picklist(logLevels), message: v.string(), fields: v.record(v.string(), v.unknown()) }),
  },
  /** With the descriptor on which the child's denied calls arrive. */
  filterLoaded: { body: nothing, descriptors: 1 },

  // The parent to a worker.
  listener: { body: fromParent<{ server: string }>(), descriptors: 1 },
  /** A directory that the worker may be unable to reach by its path. */
  directory: { body: fromParent<{ path: string }>(), descriptors: 1 },
  keymgrLink: { body: nothing, descriptors: 1 },
  credentials: { body: fromParent<{ domain: string; credentials: Credentials }>(), answer: nothing },
  /** With the log ring, the load board and the socket for borrowing files. Answered with the handlers' names. */
  start: { body: fromParent<Assignment>(), answer: v.array(v.string()), descriptors: 3 },
  /** Sent once the whole generation has started. */
  serve: { body: nothing, answer: nothing },
  /** Answered once the worker accepts no more. */
  drain: { body: fromParent<{ timeout: number }>(), answer: nothing },

  // A worker to the parent, which relays it to the other workers.
  broadcast: { body: v.object({ topic: v.optional(v.string()), binary: v.boolean(), data: v.string() }) },

  // A worker to the parent, on the socket for borrowing files.
  /** A directory's answer has `entries`. A file's has a descriptor. A failure's text is an errno name. */
  borrow: {
    body: v.object({ path: v.string() }),
    answer: v.object({ realPath: v.string(), entries: v.optional(v.array(v.string())) }),
  },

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
export const envelope = v.union([
  v.object({ type: v.string(), id: v.optional(count), body: v.optional(v.unknown()) }),
  v.object({ answers: count, body: v.optional(v.unknown()), failure: v.optional(v.string()) }),
]);

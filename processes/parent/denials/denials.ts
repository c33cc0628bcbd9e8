// Logs what one child's sandbox denies, each time with the line that would allow it.
import { type LogFields, ThrottledLog } from "../../../base/log.ts";
import type { DeniedCall } from "../../../sandbox/denials.ts";
import type { Plan } from "../../../sandbox/plan.ts";
import { quoted } from "../../../settings/errors.ts";
import type { Destination } from "../../../settings/model.ts";
import { totals } from "../control/totals.ts";
import { learned } from "./learned.ts";
import { asAdvice, configurationWord } from "./lines.ts";

/** How long a denial that lacks its path or its peer waits for one that has it. */
const MERGE_TIME = 250;
const MAX_WAITING = 64;

export interface Denial {
  /** Follows "the sandbox denied". */
  what: string;
  /** The line that allows it, if any does. */
  line?: string;
  /** What else stands in the way, or why no line will do. */
  note?: string;
  fields?: LogFields;
}

export class Denials {
  readonly #plan: Plan;
  readonly #log: ThrottledLog;
  /** Vague denials, each with the subject of the exact one that would replace it. */
  readonly #waiting = new Map<NodeJS.Timeout, { subject: string; denial: Denial }>();
  /** When an exact one was last reported, by subject. */
  readonly #exact = new Map<string, number>();
  #isMuted = false;
  /** How many look-ups of each name have been counted, and not yet been followed by a port. */
  readonly #lookups = new Map<string, number>();

  constructor(plan: Plan, write: (message: string, fields?: LogFields) => void) {
    this.#plan = plan;
    this.#log = new ThrottledLog("denials", write);
  }

  call({ syscall, purpose, remedy, lacks }: DeniedCall): void {
    if (this.#isMuted) return;
    totals.deniedCalls++;
    const denial = { what: purpose ? `${syscall} (${purpose})` : syscall, line: remedy, fields: { syscall } };
    if (lacks) this.#unlessExact(lacks, denial);
    else this.#report(denial);
  }

  /** A host without a port is a name that was looked up. */
  peer(peer: Destination | { host: string }): void {
    if (this.#isMuted) return;
    this.#count(peer);
    if ("socket" in peer) {
      const line = peer.socket.startsWith("/") ? `outbound ${configurationWord(`unix:${peer.socket}`)}` : "pledge unix";
      return this.#exactly(["peer"], { what: `a connection to ${quoted(peer.socket)}`, line });
    }
    const host = configurationWord(peer.host);
    if (!("port" in peer)) {
      this.#settle("peer");
      return this.#unlessExact(host, { what: `a look-up of ${host}`, line: `outbound ${host} PORT` });
    }
    this.#exactly(["peer", host], {
      what: `a connection to ${host} port ${peer.port}`,
      line: `outbound ${host} ${peer.port}`,
    });
  }

  /** Without a denial, a call has failed that the program did not need. */
  file(denial?: Denial): void {
    if (denial) totals.deniedFiles++;
    this.#settle("file");
    if (denial) this.#report(denial);
  }

  /** For a probe, whose calls and peers are meant to be denied. */
  mute(): void {
    this.#isMuted = true;
  }

  /** For when the child has ended. */
  flush(): void {
    for (const timer of this.#waiting.keys()) this.#release(timer);
  }

  /** A look-up and the connection that it was for are one refusal. */
  #count(peer: Destination | { host: string }): void {
    const host = "host" in peer ? peer.host : undefined;
    const open = host === undefined ? 0 : (this.#lookups.get(host) ?? 0);
    if (!("port" in peer) || open === 0) totals.deniedPeers++;
    if (this.#lookups.size >= MAX_WAITING) this.#lookups.clear();
    if (host !== undefined) this.#lookups.set(host, "port" in peer ? Math.max(open - 1, 0) : open + 1);
  }

  #exactly(subjects: string[], denial: Denial): void {
    for (const subject of subjects) this.#settle(subject);
    this.#report(denial);
  }

  #settle(subject: string): void {
    if (this.#exact.size >= MAX_WAITING) this.#exact.clear();
    this.#exact.set(subject, performance.now());
    for (const [timer, waiting] of this.#waiting) {
      if (waiting.subject !== subject) continue;
      clearTimeout(timer);
      this.#waiting.delete(timer);
    }
  }

  #unlessExact(subject: string, denial: Denial): void {
    const isCovered = performance.now() - (this.#exact.get(subject) ?? Number.NEGATIVE_INFINITY) < MERGE_TIME;
    if (isCovered || this.#waiting.size >= MAX_WAITING) return;
    const timer: NodeJS.Timeout = setTimeout(() => this.#release(timer), MERGE_TIME);
    this.#waiting.set(timer, { subject, denial });
  }

  #release(timer: NodeJS.Timeout): void {
    const waiting = this.#waiting.get(timer);
    clearTimeout(timer);
    this.#waiting.delete(timer);
    if (waiting) this.#report(waiting.denial);
  }

  #report({ what, line, note, fields }: Denial): void {
    const { application, policy } = this.#plan;
    if (line && application?.isLearning) learned.add(application.app, line, note);
    const isAllowed = line !== undefined && (application?.isLearning || (policy.tracing && fields?.syscall));
    const outcome = isAllowed ? `traced ${what}, which it would deny` : `denied ${what}`;
    const advice = line && `to allow it, ${asAdvice(line, application?.remedies)}`;
    this.#log.write([`the sandbox ${outcome}`, advice, note].filter(Boolean).join("; "), fields);
  }
}

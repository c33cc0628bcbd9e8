import type { Channel } from "../../ipc/channel.ts";

/** A minion that has joined. */
export interface Member {
  readonly channel: Channel;
  /** No other member has it. */
  readonly name: string;
  readonly instance: string;
  readonly software: string;
  readonly address: string;
  /** Its workers have `count` ids from this one on. */
  firstId: number;
  readonly count: number;
  /** The serials of the workers that take requests. */
  workers: readonly number[];
  version?: string;
  dismiss(reason: string): void;
}

export function hasWorker({ firstId, count }: Member, id: number): boolean {
  return id >= firstId && id < firstId + count;
}

/** The start of a free run of ids: `preferred` if it is one, and otherwise the lowest. */
export function allotIds(members: readonly Member[], count: number, preferred: number | undefined): number {
  const isFree = (first: number): boolean =>
    members.every((other) => first + count <= other.firstId || first >= other.firstId + other.count);
  if (preferred !== undefined && isFree(preferred)) return preferred;
  return Math.min(...[1, ...members.map((other) => other.firstId + other.count)].filter(isFree));
}

/** Minions on one host have the same name, so later ones are numbered. */
export function allotName(members: readonly Member[], preferred: string): string {
  let name = preferred;
  for (let ordinal = 2; members.some((other) => other.name === name); ordinal++) name = `${preferred}-${ordinal}`;
  return name;
}

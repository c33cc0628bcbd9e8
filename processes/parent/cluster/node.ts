import type { ForwardedSignal } from "../../../base/signals.ts";
import type { MinionStatus } from "../../../ipc/cluster/messages.ts";
import type { Dispatcher } from "../../../ipc/messages.ts";
import type { LoadedSettings } from "../../../settings/load.ts";
import type { Settings } from "../../../settings/model.ts";
import type { Listeners } from "../listeners.ts";
import type { Upgrade } from "../upgrade/upgrade.ts";
import type { Worker } from "../worker.ts";
import type { Fleet } from "../worker-services.ts";

export interface Address {
  host: string;
  port: number;
}

/** The server that a node is part of. */
export interface NodeServer extends Fleet {
  upgrade: Upgrade;
  isStopping(): boolean;
  metrics(): string;
  reload(): Promise<void>;
  forward(signal: ForwardedSignal): void;
}

/** The hooks by which a front or a minion takes part in a server's start, reload and stop. */
export interface ClusterNode {
  /** Resolves with the first settings, or with none if the node will ask for a reload once it has some. */
  start(server: NodeServer): Promise<LoadedSettings | undefined>;
  /** The settings for a reload. */
  load(): Promise<LoadedSettings>;
  /** Workers with these settings have started. If this rejects, they never serve. */
  rollOut?(settings: Settings): Promise<void>;
  /** How long the previous workers go on taking requests beside the next. */
  overlapOf?(previous: Settings, next: Settings): number;
  /** A start or a reload is over, whatever its outcome, and workers with these settings serve. */
  commit(settings: Settings): void;
  /** Extends the dispatcher for a worker's messages with this node's own. */
  services(worker: Worker, local: Dispatcher): Dispatcher;
  stop(): Promise<void>;
  /** Its own sockets, which an upgrade hands over too. */
  listeners?: Listeners;
  /** Another server has taken over, while this one still drains. */
  handOver?(): void;
  forward?(signal: ForwardedSignal): void;
  minions?(): MinionStatus[];
}

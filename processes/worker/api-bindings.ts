// Connects the API to this worker's implementations, before the application loads.

import { type Scheduler, scheduler } from "../../api/background.ts";
import { lifeCycle as lifeCycleBinding } from "../../api/life-cycle.ts";
import { logger } from "../../api/log.ts";
import { mailboxes } from "../../api/mailbox.ts";
import { worker } from "../../api/worker.ts";
import type { Channel } from "../../ipc/channel.ts";
import type { Assignment } from "../../ipc/messages.ts";
import { useMediaTypes } from "./endpoints/files/media-types.ts";
import { stubListen } from "./endpoints/mount/listen-stub.compat.ts";
import { setUpWebSockets } from "./endpoints/websocket/setup.ts";
import { webGlobals } from "./request/web/globals.compat.ts";
import { libraries } from "./runtime/application/libraries.ts";
import type { WorkerLifeCycle } from "./runtime/life-cycle/life-cycle.ts";
import { lazyLogger } from "./runtime/life-cycle/logger.ts";
import type { Mailboxes } from "./runtime/life-cycle/mailboxes.ts";
import { setUpOutbound } from "./runtime/outbound/setup.ts";
import { setUpDatabases } from "./runtime/pgsql/setup.ts";
import { setUpTasks } from "./runtime/tasks/setup.ts";

export interface ApiDependencies {
  parent: Channel;
  lifeCycle: WorkerLifeCycle;
  mail: Mailboxes;
  coroutines: Scheduler;
}

export function provideApi(assignment: Assignment, { parent, lifeCycle, mail, coroutines }: ApiDependencies): void {
  const { id, count, args, state, settings, codeDirectories } = assignment;
  Object.freeze(Object.assign(worker, { id, count, args: Object.freeze(args) }));
  libraries.directories = codeDirectories.libraries;
  useMediaTypes(settings.files);
  stubListen(settings);
  webGlobals.prepare(settings);
  setUpWebSockets(parent);
  setUpDatabases(settings);

  setUpTasks(assignment);
  scheduler.provide(coroutines);
  setUpOutbound(settings);
  lifeCycle.inherit(state);
  lifeCycleBinding.provide(lifeCycle);
  logger.provide(lazyLogger(settings.logLevel));
  mailboxes.provide((name) => mail.open(name, parent));
}

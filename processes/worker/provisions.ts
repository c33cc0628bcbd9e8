// Readies everything that an application's first line may use.
import { lifeCycle } from "../../api/life-cycle.ts";
import { logger } from "../../api/log.ts";
import { mailboxes } from "../../api/mailbox.ts";
import { worker } from "../../api/worker.ts";
import type { Channel } from "../../ipc/channel.ts";
import type { Assignment } from "../../ipc/messages.ts";
import { reportDeniedFiles } from "./application/denied-files.ts";
import { useLibrariesIn } from "./application/libraries.ts";
import { useMediaTypes } from "./files/media-types.ts";
import type { Life } from "./life-cycle/life.ts";
import { lazyLogger } from "./life-cycle/logger.ts";
import type { Mailboxes } from "./life-cycle/mailboxes.ts";
import { monitorThrough } from "./monitor/pages.ts";
import { standInForListening } from "./mount/listening.ts";
import { setUpOutbound } from "./outbound/setup.ts";
import { setUpDatabases } from "./pgsql/setup.ts";
import { setUpTasks } from "./tasks/setup.ts";
import { setUpWebSockets } from "./websocket/setup.ts";

export interface Providers {
  parent: Channel;
  life: Life;
  mail: Mailboxes;
}

export function provideApi(assignment: Assignment, { parent, life, mail }: Providers): void {
  const { id, count, args, state, settings, codeDirectories } = assignment;
  Object.freeze(Object.assign(worker, { id, count, args: Object.freeze(args) }));
  useLibrariesIn(codeDirectories.libraries);
  useMediaTypes(settings.files);
  reportDeniedFiles();
  standInForListening(settings);
  setUpWebSockets(settings, parent);
  setUpDatabases(settings);
  monitorThrough(parent);
  setUpTasks(assignment);
  setUpOutbound(settings);
  life.inherit(state);
  lifeCycle.provide(life);
  logger.provide(lazyLogger(settings.logLevel));
  mailboxes.provide((name) => mail.open(name, parent));
}

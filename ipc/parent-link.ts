// How every child begins: it opens its channel and waits to be confined.

import { sendLogTo } from "../base/log.ts";
import { giveMemoryBackSoon } from "../native/garbage.compat.ts";
import { enterJail } from "../sandbox/enter.ts";
import { Channel } from "./channel.ts";
import type { Dispatcher } from "./messages.ts";
import { receiveWithSpare } from "./spare-descriptor.ts";

const PARENT_DESCRIPTOR = 3;
const FRAME_LIMIT = 64 * 1024 * 1024;
const MAX_LOG_MESSAGE = 16 * 1024;

export function connectToParent(dispatcher: Dispatcher): Channel {
  // Signals for the whole service reach children too, but the order of events is the parent's to decide.
  for (const signal of ["SIGHUP", "SIGINT", "SIGQUIT", "SIGTERM", "SIGUSR2"]) process.on(signal, () => {});

  const parent = new Channel(PARENT_DESCRIPTOR, {
    frameLimit: FRAME_LIMIT,
    receive: receiveWithSpare,
    dispatcher: {
      ...dispatcher,
      confine(jail) {
        const deniedCalls = enterJail(jail);
        if (deniedCalls !== undefined) parent.tell("filterLoaded", undefined, deniedCalls);
      },
    },
    onEnd: (violation) => process.exit(violation ? 1 : 0),
  });
  giveMemoryBackSoon();
  sendLogTo((level, message, fields) => parent.tell("log", { level, message: shortened(message), fields }));
  return parent;
}

/** An oversized frame would end the child, and clients can influence what is logged. */
export function shortened(text: string): string {
  if (text.length <= MAX_LOG_MESSAGE) return text;
  return `${text.slice(0, MAX_LOG_MESSAGE)}... (${text.length - MAX_LOG_MESSAGE} more characters)`;
}

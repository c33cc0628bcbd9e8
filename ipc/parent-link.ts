// The first step of every child: it opens its channel to the parent and waits to be confined.

import { sendLogTo } from "../base/log.ts";
import { writeOutputSynchronously } from "../base/output.compat.ts";
import { giveMemoryBackSoon } from "../native/garbage.compat.ts";
import { manifest } from "../native/installation.ts";
import { enterJail, type Jail } from "../sandbox/enter.ts";
import { hostNames } from "../sandbox/host-names.ts";
import { Channel, type Peer } from "./channel.ts";
import type { Dispatcher } from "./messages.ts";
import { type FrameListener, FrameSocket } from "./socket.ts";
import { spareDescriptor } from "./spare-descriptor.ts";

const PARENT_DESCRIPTOR = 3;
const FRAME_LIMIT = 64 * 1024 * 1024;
const MAX_LOG_MESSAGE = 16 * 1024;

export function connectToParent(dispatcher: Dispatcher, { gathers }: Pick<Peer, "gathers"> = {}): Channel {
  // Signals for the whole service reach children too, which ignore them: the parent stops them in order.
  for (const signal of ["SIGHUP", "SIGINT", "SIGQUIT", "SIGTERM", "SIGUSR2"]) process.on(signal, () => {});

  writeOutputSynchronously();

  let socket: FrameSocket;
  const open = (listener: FrameListener): FrameSocket => {
    socket = new FrameSocket(PARENT_DESCRIPTOR, FRAME_LIMIT, listener);
    return socket;
  };
  const parent = new Channel(open, {
    frameLimit: FRAME_LIMIT,
    gathers,
    receive: (...args) => spareDescriptor.receive(...args),
    dispatcher: {
      ...dispatcher,
      ping: () => {},
      resolverFiles: (files) => hostNames.update(files),
      confine(jail) {
        requireSameRelease(jail);
        const deniedCalls = enterJail(jail);
        if (deniedCalls !== undefined) parent.tell("filterLoaded", undefined, deniedCalls);
      },
    },
    onEnd: (violation) => process.exit(violation ? 1 : 0),
  });
  giveMemoryBackSoon();
  sendLogTo((level, message, fields) => {
    parent.tell("log", { level, message: shortened(message), fields });
    // A line that waited in this process would be lost with it, and the last lines are those that explain a crash.
    socket.flushSync();
  });
  return parent;
}

/** A parent starts children from the files that are installed now, and confines them by its own release's rules. */
function requireSameRelease({ release }: Jail): void {
  if (release === manifest.version) return;
  const remedy = release ? "run: redoubt upgrade" : "restart it, as 0.1.0 has no redoubt upgrade";
  throw new Error(`Redoubt ${manifest.version} is installed, but the server runs ${release ?? "0.1.0"}; ${remedy}`);
}

/** An oversized frame would end the child, and clients can influence what is logged. */
export function shortened(text: string): string {
  if (text.length <= MAX_LOG_MESSAGE) return text;
  return `${text.slice(0, MAX_LOG_MESSAGE)}... (${text.length - MAX_LOG_MESSAGE} more characters)`;
}

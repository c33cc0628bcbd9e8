// systemd's two protocols: sockets that it has opened, and notifications of the server's state.
import { causeOf } from "../../base/errors.ts";
import { log } from "../../base/log.ts";
import { realPathOf } from "../../base/paths.ts";
import { native } from "../../native/index.ts";
import { adoptListener, sendDatagram } from "../../native/service.ts";
import type { Listeners } from "./listeners.ts";

const FIRST_DESCRIPTOR = 3;
const ACTIVATION_VARIABLES = ["LISTEN_PID", "LISTEN_FDS", "LISTEN_FDNAMES"];
const VARIABLES = [...ACTIVATION_VARIABLES, "NOTIFY_SOCKET"];

function without(environment: NodeJS.ProcessEnv, names: readonly string[]): NodeJS.ProcessEnv {
  return Object.fromEntries(Object.entries(environment).filter(([name]) => !names.includes(name)));
}

/** For this same process after an exec, which gets the sockets another way. */
export function withoutActivation(environment: NodeJS.ProcessEnv): NodeJS.ProcessEnv {
  return without(environment, ACTIVATION_VARIABLES);
}

/** For any other process. */
export function withoutServiceManager(environment: NodeJS.ProcessEnv): NodeJS.ProcessEnv {
  return without(environment, VARIABLES);
}

export class ServiceManager {
  readonly #notifySocket = process.env.NOTIFY_SOCKET?.replace(/^@/, "\0");
  readonly #sockets = Number(process.env.LISTEN_PID) === process.pid ? Number(process.env.LISTEN_FDS) : 0;

  /** Takes the variables out of the environment, which workers inherit. */
  constructor() {
    for (const name of VARIABLES) delete process.env[name];
  }

  /** Before any child is started, which would inherit them. */
  addSocketsTo(listeners: Listeners): void {
    for (let fd = FIRST_DESCRIPTOR; fd < FIRST_DESCRIPTOR + this.#sockets; fd++) {
      const adopted = adoptListener(fd);
      if (!adopted) throw new Error(`systemd's descriptor ${fd} is no listener; use ListenStream= and Accept=no`);
      const { isDualStack, path = "" } = adopted;
      const tcp = native.localAddress(fd);
      const unix = path.startsWith("\0") ? `@${path.slice(1)}` : path && realPathOf(path.replace(/\0+$/, ""));
      const key = tcp ? `${tcp.address} ${tcp.port}` : unix;
      listeners.adopt({ key, activation: { isDualStack } }, fd);
    }
  }

  notify(state: "READY" | "STOPPING"): void {
    try {
      if (this.#notifySocket) sendDatagram(this.#notifySocket, `${state}=1`);
    } catch (error) {
      log.warn(`cannot tell systemd ${state}=1: ${causeOf(error)}`);
    }
  }
}

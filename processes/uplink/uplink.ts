import { type ClientHttp2Session, connect } from "node:http2";
import { setTimeout as sleep } from "node:timers/promises";
import { codeOf, messageOf } from "../../base/errors.ts";
import { log, ThrottledLog } from "../../base/log.ts";
import { Channel } from "../../ipc/channel.ts";
import { CONTROL_PATH, controlChannel, SESSION_MEMORY } from "../../ipc/cluster/control.ts";
import { descriptorFrom } from "../../ipc/cluster/descriptor.compat.ts";
import { dial, reasonOf, secureAsClient, TOKEN_NAME } from "../../ipc/cluster/handshake.ts";
import { watchHeartbeat } from "../../ipc/cluster/heartbeat.ts";
import { LogQueue } from "../../ipc/cluster/log-queue.ts";
import type { Body } from "../../ipc/messages.ts";
import { Installer } from "./installer.ts";

const FIRST_DELAY = 100;
const LONGEST_DELAY = 5000;
/** A connection that has lasted this long starts the delays afresh. */
const HEALTHY_TIME = 5000;
const FRONT_SILENCE = 4000;
const DOWNLOAD_WINDOW = 4 * 1024 * 1024;
/** Workers send nothing at all. */
const WORKER_FRAME_LIMIT = 0;

const problems = new ThrottledLog("the front");

/** Stays joined to the front, and carries all traffic between it and this minion except requests. */
export class Uplink {
  readonly #parent: Channel;
  readonly #installer: Installer;
  readonly #workers = new Map<number, Channel>();
  readonly #logQueue = new LogQueue();
  /** Set while joined. */
  #front?: { channel: Channel; address: string; port: number; ended: Promise<unknown> };
  #version?: string;
  #isLeaving = false;

  constructor(parent: Channel) {
    this.#parent = parent;
    this.#installer = new Installer(parent);
  }

  async stayJoined(setup: Body<"openUplink">): Promise<void> {
    const { host, port } = setup;
    const front = `the front at ${host} port ${port}`;
    for (let delay = FIRST_DELAY; !this.#isLeaving; delay = Math.min(2 * delay, LONGEST_DELAY)) {
      const began = performance.now();
      try {
        const reason = await this.#runSession(setup);
        if (!this.#isLeaving) log.warn(`lost ${front}: ${reason}`);
        if (performance.now() - began > HEALTHY_TIME) delay = FIRST_DELAY;
      } catch (error) {
        problems.write(`cannot join ${front}: ${reasonOf(error)}`);
      }
      // At random, so that a restarted front does not get all of its minions at once.
      await sleep(delay * (0.5 + Math.random() / 2));
    }
  }

  addWorker(serial: number, fd: number): void {
    const onEnd = (): void => {
      this.#workers.delete(serial);
      this.#reportWorkers();
    };
    this.#workers.set(serial, new Channel(fd, { frameLimit: WORKER_FRAME_LIMIT, dispatcher: {}, onEnd }));
    this.#reportWorkers();
  }

  noteVersion(version: string): void {
    this.#version = version;
    this.#front?.channel.tell("serving", { version });
  }

  log(line: Body<"relayLog">): void {
    this.#logQueue.add(line);
    if (this.#front) this.#logQueue.flush(this.#front.channel);
  }

  broadcast(message: Body<"broadcast">): void {
    try {
      this.#frontChannel().tell("broadcast", message);
    } catch (error) {
      problems.write(`a broadcast did not reach the other minions: ${messageOf(error)}`);
    }
  }

  post(mail: Body<"relayMail">): Promise<void> {
    return this.#frontChannel().ask("relayMail", mail);
  }

  async leave(): Promise<void> {
    this.#isLeaving = true;
    this.#front?.channel.close();
    await this.#front?.ended;
  }

  #frontChannel(): Channel {
    if (!this.#front) throw new Error("the front cannot be reached");
    if (this.#front.channel.isBehind) throw new Error("the front is too far behind");
    return this.#front.channel;
  }

  /** Rejects if it cannot join. Otherwise it resolves, once the connection is over, with why. */
  async #runSession({ host, port, key, introduction }: Body<"openUplink">): Promise<string> {
    const socket = await secureAsClient(await dial(host, port), { name: TOKEN_NAME, key }).catch(explainRefusal);
    const address = socket.remoteAddress ?? host;
    const session = connect("https://front", { createConnection: () => socket, maxSessionMemory: SESSION_MEMORY });
    const { promise: ended, resolve: end } = Promise.withResolvers<string>();
    session.on("error", (error) => end(error.message)).on("close", () => end("the connection closed"));
    session.on("connect", () => session.setLocalWindowSize(DOWNLOAD_WINDOW));
    watchHeartbeat(session, socket, (silence) => silence >= FRONT_SILENCE && end("it does not answer"));
    const channel = this.#openChannel(session, end);
    ended.then(() => channel.close());
    try {
      const { name, firstId } = await channel.ask("join", introduction);
      introduction.firstId = firstId;
      this.#front = { channel, address, port, ended };
      this.#reportWorkers();
      if (this.#version) this.noteVersion(this.#version);
      this.#logQueue.flush(channel);
      log.info(`joined the front as ${name}`);
      return await ended;
    } finally {
      this.#front = undefined;
      session.destroy();
      socket.destroy();
    }
  }

  #openChannel(session: ClientHttp2Session, end: (reason: string) => void): Channel {
    const parent = this.#parent;
    return controlChannel(
      session.request({ ":method": "POST", ":path": CONTROL_PATH }),
      {
        offer: (offer) => this.#installer.take(offer, session),
        dial: (order) => this.#dial(order),
        broadcast(message) {
          if (parent.isBehind) problems.write("dropped a broadcast: the parent is too far behind");
          else parent.tell("broadcast", message);
        },
        relayMail: (mail) => parent.ask("relayMail", mail),
        relaySignal: (signal) => parent.tell("relaySignal", signal),
      },
      (violation) => end(violation ? `it sent ${violation}` : "the connection closed"),
    );
  }

  #reportWorkers(): void {
    this.#front?.channel.tell("workers", [...this.#workers.keys()]);
  }

  /** By address, because the name may stand for several fronts. */
  async #dial({ serial, ticket }: Body<"dial">): Promise<void> {
    if (!this.#front) return;
    try {
      const socket = await dial(this.#front.address, this.#front.port);
      this.#workers.get(serial)?.tell("serveLink", ticket, descriptorFrom(socket));
      socket.destroy();
    } catch (error) {
      problems.write(`cannot open a link to the front: ${reasonOf(error)}`);
    }
  }
}

/** A network error names a system call. A handshake error has only a code, and means that the tokens differ. */
function explainRefusal(error: NodeJS.ErrnoException): never {
  const isNetworkError = error.syscall !== undefined || codeOf(error) === undefined || codeOf(error) === "ECONNRESET";
  throw isNetworkError ? error : new Error(`it does not have this token (${reasonOf(error)})`);
}

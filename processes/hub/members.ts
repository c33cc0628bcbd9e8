import { performServerHandshake, type ServerHttp2Stream } from "node:http2";
import type { TLSSocket } from "node:tls";
import { messageOf } from "../../base/errors.ts";
import { log, ThrottledLog } from "../../base/log.ts";
import type { Channel } from "../../ipc/channel.ts";
import { CONTROL_PATH, controlChannel, GREETING_FIELD, SESSION_MEMORY } from "../../ipc/cluster/control.ts";
import { SUSPECT_AFTER, watchHeartbeat } from "../../ipc/cluster/heartbeat.ts";
import { shortVersion } from "../../ipc/cluster/manifest.ts";
import type { Greeting, Introduction, Offer } from "../../ipc/cluster/messages.ts";
import { mismatchOf, worksWith } from "../../ipc/cluster/software.ts";
import { Violation } from "../../ipc/frames.ts";
import type { Body } from "../../ipc/messages.ts";
import type { BundleServer } from "./bundle-server.ts";
import { allotIds, allotName, hasWorker, type Member } from "./member.ts";
import type { Pairings } from "./pairings.ts";

const MAX_STREAMS = 64;

const drops = new ThrottledLog("dropped messages");
const refusals = new ThrottledLog("refused minions");

/** The minions that have joined. Relays their logs, broadcasts and mail. */
export class Members {
  readonly #members = new Set<Member>();
  readonly #parent: Channel;
  readonly #bundles: BundleServer;
  readonly #pairings: Pairings;
  #offered?: Offer;

  constructor(parent: Channel, bundles: BundleServer, pairings: Pairings) {
    this.#parent = parent;
    this.#bundles = bundles;
    this.#pairings = pairings;
  }

  /** In the order of joining. */
  get all(): ReadonlySet<Member> {
    return this.#members;
  }

  get offered(): Offer | undefined {
    return this.#offered;
  }

  /** Takes a connection that has proved the token. */
  admit(socket: TLSSocket, greeting: Greeting): void {
    const address = socket.remoteAddress ?? "";
    const session = performServerHandshake(socket, {
      settings: { maxConcurrentStreams: MAX_STREAMS },
      maxSessionMemory: SESSION_MEMORY,
    });
    let member: Member | undefined;
    const dismiss = (reason?: string): void => {
      if (member) this.#remove(member, reason);
      session.destroy();
      socket.destroy();
    };
    const joined = (): Member => {
      if (!member) throw new Violation("a message before it had joined");
      return member;
    };

    const serveControl = (stream: ServerHttp2Stream): void => {
      stream.respond({ ":status": 200, [GREETING_FIELD]: JSON.stringify(greeting) });
      const channel: Channel = controlChannel(
        stream,
        {
          join: (introduction) => {
            if (member) throw new Error("it has joined already");
            checkSoftware(introduction, greeting.software);
            member = this.#add(introduction, { channel, address, dismiss });
            return { name: member.name };
          },
          claimIds: ({ firstId }) => this.#claimIds(joined(), firstId),
          holdIds: ({ firstId }) => this.#update(joined(), { firstId }),
          workers: (workers) => this.#update(joined(), { workers }),
          serving: ({ version }) => this.#noteVersion(joined(), version),
          relayLog: (line) => this.#log(joined(), line),
          broadcast: (message) => this.#broadcast(joined(), message),
          relayMail: (mail) => this.#post(joined(), mail),
        },
        (violation) =>
          dismiss(violation ? `it sent ${violation}` : stream.rstCode ? "its connection broke" : undefined),
      );
    };

    session.on("stream", (stream, { ":path": path = "" }) => {
      stream.on("error", () => {});
      if (stream.closed) return;
      if (path === CONTROL_PATH) serveControl(stream);
      else this.#bundles.serve(stream, path.slice(1));
    });
    session.on("error", (error) => dismiss(error.message));
    watchHeartbeat(session, socket, (silence) => silence >= SUSPECT_AFTER && dismiss("it does not answer"));
  }

  /** To those that join later too. */
  offer(offer: Offer): void {
    this.#offered = offer;
    for (const { channel } of this.#members) channel.tell("offer", offer);
  }

  signal(signal: Body<"relaySignal">): void {
    for (const { channel } of this.#members) channel.tell("relaySignal", signal);
  }

  #add(introduction: Introduction, connection: Pick<Member, "channel" | "address" | "dismiss">): Member {
    const { instance, software, count } = introduction;
    for (const earlier of this.#members) if (earlier.instance === instance) earlier.dismiss("it has dialled again");
    const others = [...this.#members];
    const name = allotName(others, introduction.name);
    const firstId = allotIds(others, count, introduction.firstId);
    const member: Member = { ...connection, name, instance, software, firstId, count, workers: [] };
    this.#members.add(member);
    log.info(`minion ${name} joined from ${connection.address}`, { node: name });
    this.#announce();
    if (this.#offered) member.channel.tell("offer", this.#offered);
    return member;
  }

  #claimIds(member: Member, preferred: number = member.firstId): number {
    const others = [...this.#members].filter((other) => other !== member);
    this.#update(member, { firstId: allotIds(others, member.count, preferred) });
    return member.firstId;
  }

  #remove(member: Member, reason: string | undefined): void {
    if (!this.#members.delete(member)) return;
    const { name } = member;
    if (reason) log.warn(`minion ${name} is lost: ${reason}`, { node: name });
    else log.info(`minion ${name} left`, { node: name });
    this.#announce();
  }

  #noteVersion(member: Member, version: string): void {
    this.#update(member, { version });
    log.info(`minion ${member.name} serves version ${shortVersion(version)}`, { node: member.name, version });
  }

  #update(member: Member, change: Partial<Member>): void {
    Object.assign(member, change);
    this.#announce();
  }

  #announce(): void {
    const members = [...this.#members];
    this.#pairings.setMembers(members);
    this.#parent.tell(
      "minions",
      members.map(({ name, address, firstId, workers, version, software }) => ({
        name,
        address,
        firstId,
        workers: workers.length,
        version,
        software,
      })),
    );
  }

  #log({ name }: Member, line: Body<"relayLog">): void {
    if (this.#parent.isBehind) drops.write(`dropped log lines of minion ${name}: the log is too far behind`);
    else this.#parent.tell("minionLog", { ...line, node: name });
  }

  #broadcast(sender: Member, message: Body<"broadcast">): void {
    for (const { channel, name } of this.#members) {
      if (channel === sender.channel) continue;
      if (channel.isBehind) drops.write(`dropped a broadcast to minion ${name}, which is too far behind`);
      else channel.tell("broadcast", message);
    }
  }

  async #post(sender: Member, mail: Body<"relayMail">): Promise<void> {
    const { to } = mail;
    const recipients = [...this.#members].filter((other) => other !== sender && (!to || hasWorker(other, to)));
    if (to && recipients.length === 0) throw new Error(`worker ${to} is not running`);
    const deliveries = recipients.map(async ({ channel, name }) => {
      try {
        if (channel.isBehind) throw new Error("it is too far behind");
        await channel.ask("relayMail", mail);
      } catch (error) {
        throw new Error(`minion ${name}: ${messageOf(error)}`);
      }
    });
    await Promise.all(deliveries);
  }
}

function checkSoftware({ name, software }: Introduction, own: string): void {
  if (worksWith(own, software)) return;
  const mismatch = mismatchOf(software, own);
  refusals.write(`refused minion ${name}: ${mismatch}`);
  throw new Error(mismatch);
}

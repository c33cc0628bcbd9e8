import { messageOf } from "../../../../base/errors.ts";
import { log, ThrottledLog } from "../../../../base/log.ts";
import { quoted } from "../../../../settings/errors.ts";
import { currentRequest } from "../../core/current-request.ts";
import { untilAborted } from "../application/abort.ts";
import type { Target } from "./connect.ts";
import { driver } from "./driver.ts";
import { checkNotifications } from "./notification-check.ts";
import { Session } from "./session.ts";
import { Subscription } from "./subscription.ts";

/** PostgreSQL cuts a longer name short, and its notifications would then match no subscription. */
const MAX_CHANNEL_BYTES = 63;
const FIRST_DELAY = 100;
const LONGEST_DELAY = 5000;
const COMMAND_TIMEOUT = 10_000;

const outages = new ThrottledLog("database notifications");

/** All of one database's subscriptions, on a single session outside its pool. */
export class Listener {
  readonly #target: Target;
  readonly #channels = new Map<string, Set<Subscription>>();
  /** Subscriptions that get `missed` once the session has reconnected. */
  readonly #interrupted = new Set<Subscription>();
  #session?: Promise<Session>;
  #retry?: NodeJS.Timeout;
  #delay = FIRST_DELAY;

  constructor(target: Target) {
    this.#target = target;
  }

  async subscribe(channel: string, signal: AbortSignal | undefined): Promise<Subscription> {
    if (channel === "" || channel.includes("\0") || Buffer.byteLength(channel) > MAX_CHANNEL_BYTES) {
      throw new RangeError(`a channel's name must be 1 to ${MAX_CHANNEL_BYTES} bytes without NUL: ${quoted(channel)}`);
    }
    signal?.throwIfAborted();
    const subscription: Subscription = new Subscription(signal, () => this.#remove(channel, subscription));
    this.#channels.getOrInsert(channel, new Set()).add(subscription);
    try {
      const listening = this.#connect().then((session) => command(session, "listen", [channel]));
      await untilAborted(listening, signal);
      return subscription;
    } catch (error) {
      subscription.close();
      throw error;
    }
  }

  #remove(channel: string, subscription: Subscription): void {
    const subscriptions = this.#channels.get(channel) as Set<Subscription>;
    subscriptions.delete(subscription);
    this.#interrupted.delete(subscription);
    if (subscriptions.size > 0) return;
    this.#channels.delete(channel);
    // If this fails, so has the session, and the next one leaves the channel out.
    this.#session?.then((session) => command(session, "unlisten", [channel])).catch(() => {});
  }

  #connect(): Promise<Session> {
    this.#session ??= this.#open();
    return this.#session;
  }

  async #open(): Promise<Session> {
    const session = await openForNotifications(this.#target).catch((error: unknown) => {
      this.#lose(error);
      throw error;
    });
    session.onClose = (failure) => this.#lose(failure);
    session.onNotification = ({ channel, payload = "" }) => {
      for (const subscription of this.#channels.get(channel) ?? []) subscription.deliver({ missed: false, payload });
    };
    if (this.#interrupted.size > 0) await this.#resume(session);
    this.#delay = FIRST_DELAY;
    return session;
  }

  async #resume(session: Session): Promise<void> {
    try {
      await command(session, "listen", [...this.#channels.keys()]);
    } catch (error) {
      session.close(error);
      throw error;
    }
    for (const subscription of this.#interrupted) subscription.deliver({ missed: true });
    this.#interrupted.clear();
    log.info(`notifications from the database ${quoted(this.#target.name)} have resumed`);
  }

  #lose(error: unknown): void {
    this.#session = undefined;
    for (const subscriptions of this.#channels.values()) {
      for (const subscription of subscriptions) this.#interrupted.add(subscription);
    }
    if (this.#channels.size === 0) return;
    outages.write(`no notifications from the database ${quoted(this.#target.name)}: ${messageOf(error)}`);
    clearTimeout(this.#retry);
    // A failed attempt calls #lose again, which schedules the next.
    const reconnect = (): unknown => this.#channels.size > 0 && this.#connect().catch(() => {});
    this.#retry = currentRequest.exit(() => setTimeout(reconnect, this.#delay));
    this.#delay = Math.min(2 * this.#delay, LONGEST_DELAY);
  }
}

async function openForNotifications(target: Target): Promise<Session> {
  const session = await Session.open(target);
  try {
    if (session.isPooled) await checkNotifications(session, target);
    return session;
  } catch (error) {
    session.close(error);
    throw error;
  }
}

function command(session: Session, verb: "listen" | "unlisten", channels: string[]): Promise<unknown> {
  const text = channels.map((channel) => `${verb} ${driver().escapeIdentifier(channel)}`).join("; ");
  return session.run({ text }, AbortSignal.timeout(COMMAND_TIMEOUT));
}

import { Socket } from "node:net";
import { hashOf } from "../../../../base/hash.ts";
import { reasonOf, secureAsServer } from "../../../../ipc/cluster/handshake.ts";
import type { Body, Dispatcher } from "../../../../ipc/messages.ts";
import { type ClientConnection, whenClosed } from "../../core/client-connection.ts";
import { Link } from "./link.ts";

/** Added to the load of a link that is to be taken only if there is no other. */
const LAST_RESORT = 2 ** 30;

/** Chooses among the links to minion workers, and pins each client connection to one. */
class Balancer {
  /** Whether any minion is serving, so that a link is worth waiting for. Assumed until the hub's first roster. */
  isServed = true;
  readonly dispatcher: Dispatcher = {
    roster: ({ present, isServed }) => {
      this.#present = present;
      this.isServed = isServed;
      this.#wake();
    },
    useLink: (setup, fd) => this.#use(setup, fd),
  };
  readonly #links: Link[] = [];
  /** `linksAdded` is that count when the pin was last chosen. A new link makes it be chosen again. */
  readonly #pins = new Map<ClientConnection, { link: Link; linksAdded: number }>();
  readonly #waiting = new Set<() => void>();
  #present: readonly string[] = [];
  #linksAdded = 0;
  #turn = 0;

  /** The link for a connection's next request. `failed` are those on which the request has already failed. */
  choose(connection: ClientConnection, failed: readonly Link[]): Link | undefined {
    const pin = this.#pins.get(connection);
    const isSound = pin?.link.isOpen && !pin.link.isSilent;
    if (isSound && failed.length === 0 && pin.linksAdded === this.#linksAdded) return pin.link;

    const best = this.#leastLoaded(failed);
    if (!best || (isSound && failed.length > 0)) return best;
    // Moves connections to new links until all are about even, or long-lived ones would never use them.
    const link = isSound && (best.isSilent || pin.link.pins <= best.pins + 1) ? pin.link : best;
    this.#unpin(connection);
    this.#pins.set(connection, { link, linksAdded: this.#linksAdded });
    link.pins++;
    if (!pin) whenClosed(connection, () => this.#unpin(connection));
    return link;
  }

  /**
   * The link for a client that must stay with one minion, whichever connection or front it comes by. Each minion draws
   * a number for the client and the highest wins, so one that comes or goes moves only its own clients.
   */
  chooseForClient(address: string, failed: readonly Link[]): Link | undefined {
    let chosen: string | undefined;
    let highest = -1;
    for (const link of this.#links) {
      const { instance } = link.peer;
      if (!link.isOpen || link.isSilent || failed.includes(link)) continue;
      const draw = hashOf(address + instance);
      if (draw > highest) [chosen, highest] = [instance, draw];
    }
    return this.#leastLoaded(failed, chosen);
  }

  /** Calls back once, on a new link or a new roster. Returns a function that removes the callback. */
  onChange(callback: () => void): () => void {
    this.#waiting.add(callback);
    return () => this.#waiting.delete(callback);
  }

  /** Equal loads go round robin. Other workers of a minion that failed the request come last, since it may be down. */
  #leastLoaded(failed: readonly Link[], instance?: string): Link | undefined {
    const links = this.#links;
    let best: Link | undefined;
    let least = Number.POSITIVE_INFINITY;
    this.#turn = (this.#turn + 1) % (links.length || 1);
    for (let step = 0; step < links.length; step++) {
      const link = links[(this.#turn + step) % links.length] as Link;
      if (!link.isOpen || failed.includes(link) || (instance && link.peer.instance !== instance)) continue;
      const isDoubtful = link.isSilent || failed.some(({ peer }) => peer.instance === link.peer.instance);
      const load = link.load + (isDoubtful ? LAST_RESORT : 0);
      if (load < least) [best, least] = [link, load];
    }
    return best;
  }

  #unpin(connection: ClientConnection): void {
    const pin = this.#pins.get(connection);
    if (pin) pin.link.pins--;
    this.#pins.delete(connection);
  }

  async #use({ ticket, hello, ...peer }: Body<"useLink">, fd: number): Promise<void> {
    const tcp = new Socket({ fd });
    const socket = await secureAsServer(tcp, Buffer.from(hello, "base64"), ticket).catch((error) =>
      Promise.reject(new Error(reasonOf(error))),
    );
    // A minion that has joined again is linked again, though its old links may have lasted.
    this.#links.find((old) => old.peer.instance === peer.instance && old.peer.serial === peer.serial)?.retire();
    const link = new Link(tcp, socket, peer, () => this.#present.includes(peer.instance));
    this.#links.push(link);
    this.#linksAdded++;
    this.#wake();
    await link.retired;
    this.#links.splice(this.#links.indexOf(link), 1);
  }

  #wake(): void {
    const callbacks = [...this.#waiting];
    this.#waiting.clear();
    for (const callback of callbacks) callback();
  }
}

export const balancer: Balancer = new Balancer();

import { hashOf } from "../../../../base/hash.ts";
import type { Balance } from "../../../../settings/proxy-options.ts";
import type { Exchange } from "../../core/exchange.ts";
import type { Upstream } from "./upstream.ts";

/** Puts a route's upstreams in the order in which a request tries them. Each worker counts for itself. */
export class Balancer<Member extends Upstream = Upstream> {
  /** A place for each, so that a client's stays the same while another is missing. */
  slots: readonly (Member | undefined)[];
  readonly #policy: Balance;
  #turn = 0;

  constructor(policy: Balance, slots: readonly (Member | undefined)[]) {
    this.#policy = policy;
    this.slots = slots;
  }

  /** Those that fail their health checks are left out, and those that could not be reached of late come last. */
  candidatesFor({ address = "" }: Exchange): readonly Member[] {
    const { slots } = this;
    if (slots.length === 1 && slots[0]?.isHealthy) return slots as Member[];
    const isSticky = this.#policy === "client";
    const healthy = rotated(slots, isSticky ? hashOf(address) : 0).filter(
      (each): each is Member => each?.isHealthy === true,
    );
    const down = healthy.filter((each) => each.isDown);
    const up = rotated(
      healthy.filter((each) => !down.includes(each)),
      isSticky ? 0 : this.#turn++,
    );
    // The sort is stable, so equals still take turns.
    if (this.#policy === "least") up.sort((one, other) => one.active - other.active);
    return [...up, ...down];
  }
}

function rotated<T>(list: readonly T[], by: number): T[] {
  const first = by % (list.length || 1);
  return [...list.slice(first), ...list.slice(0, first)];
}

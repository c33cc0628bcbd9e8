import type { Body } from "../../../ipc/messages.ts";

/** A bundle that the uplink has unpacked. `front` is the id of the front that it came from. */
export type Release = Body<"installTrial">;
export type OfferedRelease = Body<"install">;

/** Best first. What a front merely found on its disk as it started has been tried by no minion. */
function byRank(a: OfferedRelease, b: OfferedRelease): number {
  return Number(b.isRolledOut) - Number(a.isRolledOut) || b.since - a.since || a.version.localeCompare(b.version);
}

/**
 * Decides which release a minion should run. Each front offers its last good one, and every minion ranks the offers
 * alike, so fronts need not agree. A rollout's trial overrides the choice until its front ends the trial or is lost.
 */
export class Releases {
  /** These two are by front, and only for those that are joined. */
  readonly #offers = new Map<string, OfferedRelease>();
  readonly #trials = new Map<string, Release>();
  /** The stamps of all offers so far. A front that is joined again repeats its offer, and that is no news. */
  readonly #seen = new Set<number>();
  #chosen?: OfferedRelease;
  /** What served before the trials that are under way. */
  #fallback?: Release;

  get wanted(): Release | undefined {
    return this.#trials.values().next().value ?? this.#fallback ?? this.#chosen;
  }

  get isOnTrial(): boolean {
    return this.#trials.size > 0;
  }

  /** Those whose bundles may be needed again. */
  get all(): Release[] {
    return [...this.#offers.values(), ...this.#trials.values(), this.#fallback ?? [], this.#chosen ?? []].flat();
  }

  /** A rollout gets a later stamp than this, whatever its front's clock says. */
  get latestStamp(): number {
    return Math.max(0, ...this.#offers.values().map(({ since }) => since));
  }

  offer(release: OfferedRelease): void {
    const isNews = !this.#seen.has(release.since);
    this.#seen.add(release.since);
    this.#offers.set(release.front, release);
    if (this.#trials.get(release.front)?.version === release.version) this.#trials.delete(release.front);
    const [best = release] = this.#ranked();
    if (!isNews && this.#chosen && byRank(best, this.#chosen) >= 0) return;
    this.#chosen = best;
    this.#fallback = undefined;
  }

  /** Returns false if another front is rolling out the same version already. */
  beginTrial(release: Release, serving: Release | undefined): boolean {
    this.#trials.delete(release.front);
    const [other] = this.#trials.values();
    if (other && other.version !== release.version) throw new Error("another front is rolling out another version");
    if (!other && serving && serving.version !== this.#chosen?.version) this.#fallback = serving;
    this.#trials.set(release.front, release);
    return !other;
  }

  endTrial(front: string): void {
    this.#trials.delete(front);
  }

  /** The choice stays, or the loss of a front could bring back an older version. Without an id, all are lost. */
  lose(front?: string): void {
    for (const byFront of [this.#offers, this.#trials]) {
      if (front === undefined) byFront.clear();
      else byFront.delete(front);
    }
  }

  /** For a minion that cannot start: the offers take turns. */
  chooseNext(): void {
    const ranked = this.#ranked();
    const place = ranked.findLastIndex(({ version }) => version === this.#chosen?.version);
    this.#chosen = ranked[place + 1] ?? ranked[0] ?? this.#chosen;
  }

  #ranked(): OfferedRelease[] {
    return [...this.#offers.values()].sort(byRank);
  }
}

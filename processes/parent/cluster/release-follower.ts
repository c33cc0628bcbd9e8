import { log } from "../../../base/log.ts";
import { BackOff } from "../../../base/timing.ts";
import type { Answer, Dispatcher } from "../../../ipc/messages.ts";
import type { Settings } from "../../../settings/model.ts";
import type { NodeServer } from "./node.ts";
import { type Release, Releases } from "./releases.ts";

/** What a minion's workers are started from. */
export interface Deployment {
  release: Release;
  firstId: number;
}

/** Reloads a minion whenever its workers do not have the release or the ids that they should. */
export class ReleaseFollower {
  readonly dispatcher: Dispatcher = {
    install: (release) => this.#change(() => this.#releases.offer(release)),
    installTrial: (release) => this.#try(release),
    abandonTrial: ({ front }) => {
      this.#releases.endTrial(front);
      return this.#follow();
    },
    frontLost: ({ front }) => this.loseFront(front),
    useIds: ({ firstId }) =>
      this.#change(() => {
        this.#firstId = firstId;
        this.#joined.resolve();
      }),
    versionsInUse: () => this.#versionsInUse(),
  };
  readonly #server: () => NodeServer;
  readonly #releases = new Releases();
  readonly #deployments = new WeakMap<Settings, Deployment>();
  readonly #backOff = new BackOff();
  readonly #joined = Promise.withResolvers<void>();
  #firstId?: number;
  #loaded?: Deployment;
  #serving?: Deployment;
  #work: Promise<unknown> = Promise.resolve();
  #retry?: NodeJS.Timeout;

  constructor(server: () => NodeServer) {
    this.#server = server;
  }

  /** Resolves once a front has first taken this minion. */
  get joined(): Promise<void> {
    return this.#joined.promise;
  }

  get firstId(): number | undefined {
    return this.#firstId;
  }

  /** The one that serves. */
  get version(): string | undefined {
    return this.#serving?.release.version;
  }

  get isOnTrial(): boolean {
    return this.#releases.isOnTrial;
  }

  beginLoad(): Deployment {
    this.#loaded = this.#wanted();
    if (!this.#loaded) throw new Error("nothing has come from the front yet");
    return this.#loaded;
  }

  noteLoaded(settings: Settings, deployment: Deployment): void {
    this.#deployments.set(settings, deployment);
  }

  /** Returns whether that is a change. */
  noteServing(settings: Settings): boolean {
    const last = this.#serving;
    this.#serving = this.#deployments.get(settings) ?? last;
    return this.#serving !== last;
  }

  /** Without an id, all are lost. */
  loseFront(front?: string): void {
    this.#change(() => this.#releases.lose(front));
  }

  #wanted(): Deployment | undefined {
    const release = this.#releases.wanted;
    return release && this.#firstId ? { release, firstId: this.#firstId } : undefined;
  }

  #change(update: () => void): void {
    const before = this.#wanted();
    update();
    // The server logs a failure.
    if (!isSame(before, this.#wanted())) this.#follow().catch(() => {});
  }

  /** A rollout replaces the workers even if they run that version already. */
  async #try(release: Release): Promise<Answer<"installTrial">> {
    const isStopping = this.#server().isStopping();
    if (isStopping) return { isStopping, latestStamp: 0 };
    const isFirst = this.#releases.beginTrial(release, this.#serving?.release);
    try {
      await this.#follow(isFirst);
      if (this.version !== release.version) throw new Error("it has no ids for its workers yet; try again");
    } catch (error) {
      this.#releases.endTrial(release.front);
      throw error;
    }
    return { isStopping, latestStamp: this.#releases.latestStamp };
  }

  #follow(isForced: boolean = false): Promise<void> {
    const done = this.#work.then(() => {
      clearTimeout(this.#retry);
      const wanted = this.#wanted();
      return wanted && (isForced || !isSame(wanted, this.#serving)) ? this.#server().reload() : undefined;
    });
    this.#work = done.catch(() => this.#retryLater());
    return done;
  }

  /** Not if it serves: each attempt would run its unload hooks, and stop the apps that cannot overlap. */
  #retryLater(): void {
    if (this.#serving || this.#server().isStopping()) return;
    const delay = this.#backOff.next();
    log.warn(`this minion serves nothing yet; trying again in ${delay} ms`);
    this.#retry = setTimeout(() => {
      this.#releases.chooseNext();
      this.#follow().catch(() => {});
    }, delay);
  }

  #versionsInUse(): string[] | undefined {
    if (this.#server().upgrade.sharesFiles) return undefined;
    const running = this.#server()
      .generations()
      .map(({ settings }) => this.#deployments.get(settings));
    const deployed = [...running, this.#loaded].flatMap((each) => each?.release ?? []);
    return [...deployed, ...this.#releases.all].map(({ version }) => version);
  }
}

function isSame(a: Deployment | undefined, b: Deployment | undefined): boolean {
  return a?.release.version === b?.release.version && a?.firstId === b?.firstId;
}

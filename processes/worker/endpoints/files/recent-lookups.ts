import { Application } from "../../runtime/application/application.ts";
import type { HeldContent } from "./content.ts";

/**
 * Lets requests that are served in one synchronous run share one stat of a file, since all arrived before it. Entries
 * expire when the run ends, or when application code has run and may have changed the file.
 */
export class RecentLookups {
  readonly #contents = new Map<string, HeldContent>();
  #calls = 0;

  get(key: string): HeldContent | undefined {
    if (this.#calls !== Application.calls) this.#contents.clear();
    return this.#contents.get(key);
  }

  keep(key: string, content: HeldContent): HeldContent {
    if (this.#contents.size === 0) queueMicrotask(() => this.#contents.clear());
    this.#calls = Application.calls;
    this.#contents.set(key, content);
    return content;
  }
}

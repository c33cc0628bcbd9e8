import { Application } from "../../runtime/application/application.ts";
import type { HeldContent } from "./content.ts";

/**
 * Requests that are served in one synchronous run had all arrived before it began, so one look at a file is
 * as good as one each. That holds until the run ends, or the application has had a chance to change the file.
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

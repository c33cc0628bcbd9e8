import { deserialize, serialize } from "node:v8";
import { failure } from "../../../../base/errors.ts";

/** What fits in a message to the parent, as base64. */
const MAX_BYTES = 2 * 1024 * 1024;

/** The objects that pass from a worker to its successor. The parent carries them without looking inside. */
export class PersistentState {
  #inherited = new Map<string, object>();
  readonly #objects = new Map<string, object>();

  unpack(packed: string): void {
    this.#inherited = deserialize(Buffer.from(packed, "base64"));
  }

  get<T extends object>(name: string, initial: T): T {
    if (typeof initial !== "object" || initial === null) throw new TypeError("persistent state must be an object");
    return this.#objects.getOrInsertComputed(name, () => this.#inherited.get(name) ?? initial) as T;
  }

  /** Throws if any cannot be copied. Inherited objects that the code has not asked for are passed on too. */
  pack(): string | undefined {
    const objects = new Map([...this.#inherited, ...this.#objects]);
    if (objects.size === 0) return undefined;
    try {
      const bytes = serialize(objects);
      if (bytes.length > MAX_BYTES) throw new Error(`it takes ${bytes.length} bytes, and the limit is ${MAX_BYTES}`);
      return bytes.toString("base64");
    } catch (error) {
      throw failure("its persistent state cannot be carried over", error);
    }
  }
}

// Decides which of the web classes can be lazy in this worker. Node does not document `process.moduleLoadList`, or that
// the first look at the global Request loads undici.
import type { Settings } from "../../../../settings/model.ts";
import { targetsOf } from "../../../../settings/queries.ts";
import { realOf } from "./lazy-message.compat.ts";
import { installLazyRequest, type RequestSource, realRequest } from "./lazy-request.ts";
import { installLazyResponse } from "./lazy-response.ts";

export type MakeRequest = (source: RequestSource) => Request;

class WebGlobals {
  /** Set while `fetch` accepts lazy requests. */
  #restoreFetch?: () => void;
  #makeRequest?: MakeRequest;

  /**
   * Called before the application loads, when a mount's kind is not yet known. Modules keep `fetch` in variables, and
   * the one that they keep must accept lazy requests.
   */
  prepare(settings: Settings): void {
    if (targetsOf(settings, "mount").length === 0) return;
    const original = globalThis.fetch;
    const wrapper = function fetch(...args: Parameters<typeof original>): Promise<Response> {
      args[0] = realOf(args[0]);
      return original(...args);
    };
    globalThis.fetch = Object.defineProperties(wrapper, Object.getOwnPropertyDescriptors(original));
    this.#restoreFetch = (): void => {
      if (globalThis.fetch === wrapper) globalThis.fetch = original;
    };
  }

  /** Called for each mounted `fetch` application, once it has loaded. */
  install(): MakeRequest {
    if (this.#makeRequest) return this.#makeRequest;
    // A module may have kept or extended the original Request, whose constructor would not know a lazy one.
    const canBeLazy = this.#restoreFetch !== undefined && !isUndiciLoaded() && isOriginal(Request);
    this.#makeRequest = canBeLazy ? installLazyRequest() : realRequest;
    if (isOriginal(Response)) installLazyResponse();
    return this.#makeRequest;
  }

  /** Called once every mount is known. Puts `fetch` back if there will be no lazy requests. */
  settle(): void {
    if (this.#makeRequest && this.#makeRequest !== realRequest) return;
    this.#restoreFetch?.();
    this.#restoreFetch = undefined;
  }
}

export const webGlobals: WebGlobals = new WebGlobals();

/** Errs towards true if Node no longer tells. */
export function isUndiciLoaded(): boolean {
  const { moduleLoadList } = process as { moduleLoadList?: string[] };
  return moduleLoadList?.includes("NativeModule internal/deps/undici/undici") ?? true;
}

/** False for what a polyfill or an adapter has put in a class's place, and for a frozen class. */
function isOriginal(type: { prototype: object }): boolean {
  const { prototype } = type;
  const headers = Object.getOwnPropertyDescriptor(prototype, "headers");
  const isPatchable = headers?.get !== undefined && headers.configurable === true && !Object.isFrozen(type);
  return isPatchable && Object.getPrototypeOf(prototype) === Object.prototype;
}

import type { Settings } from "../../../settings/model.ts";
import type { Endpoint } from "../routing/router.ts";

export function createProxy(_prefix: string, _upstreams: readonly string[], _settings: Settings): Endpoint {
  throw new Error("proxy is not supported");
}

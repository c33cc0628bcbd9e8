import type { ExportName, FileSettings } from "../../../settings/model.ts";
import type { Endpoint } from "../routing/router.ts";

export function createAssetEndpoint(handler: ExportName, _settings: FileSettings): Endpoint {
  throw new Error(`${handler.at}: assets are not supported`);
}

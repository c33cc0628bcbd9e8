import type { ExportName } from "../../../settings/model.ts";
import type { Application } from "../application/application.ts";
import type { Endpoint } from "../routing/router.ts";

export function createMount(_prefix: string, reference: ExportName, _application: Application): Endpoint {
  throw new Error(`${reference.at}: mount is not supported`);
}

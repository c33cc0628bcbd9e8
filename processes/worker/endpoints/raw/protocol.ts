import type { ExportName, Settings } from "../../../../settings/model.ts";
import type { Application } from "../../runtime/application/application.ts";
import type { Connection } from "../../transport/connection/connection.ts";
import { type Owner, RawStream } from "./stream.ts";

/** Returns a function that passes each connection to the export. Throws if the application has no such export. */
export function rawProtocol(
  reference: ExportName,
  application: Application,
  settings: Settings,
): (connection: Connection) => void {
  const handler = application.callable(reference);
  const owner: Owner = {
    // A crash in one of its event listeners is attributed to the export too.
    runner: application.track(reference.name, (action: () => unknown) => action()),
    retirementTimeout: settings.workers.drainTimeout,
  };
  return (connection) => {
    const stream = new RawStream(connection, owner);
    Promise.try(handler.call, stream).catch((error) => stream.fail(error));
  };
}

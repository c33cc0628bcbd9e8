// The application that conf/redoubt.conf serves. Edit it, and send the server SIGHUP.
import { type Request, worker } from "redoubt";

// A string is sent as text, and an object as JSON.
export const hello = (): string => "Hello, World!";

export const about = (req: Request): object => ({ host: req.host, worker: worker.id, workers: worker.count });

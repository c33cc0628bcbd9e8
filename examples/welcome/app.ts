import { type Request, worker } from "redoubt";

export const hello = (): string => "Hello, World!";

export const about = (req: Request): object => ({ host: req.host, worker: worker.id, workers: worker.count });

import { type FileBody, file, type Reply, type Request, reply } from "redoubt";

/** The client chooses the name, so `root` keeps it inside the directory. */
export function download(req: Request): FileBody {
  return file(req.captures[0] ?? "", { root: new URL("downloads", import.meta.url), download: true });
}

export function retired(): Reply {
  return reply(410, file(new URL("pages/gone.html", import.meta.url)));
}

import { closeSync, fstatSync } from "node:fs";
import { constants } from "node:os";
import { extname } from "node:path";
import { contentType } from "mime-types";
import { native } from "../../../native/index.ts";
import type { FileSettings } from "../../../settings/model.ts";
import { givenDirectory } from "../application/directories.ts";
import type { Exchange } from "../http/exchange.ts";
import { failWith } from "../response/failure.ts";
import type { Endpoint } from "../routing/router.ts";

const DOTFILE = /(^|\/)\.(?!well-known\/)/;

export function createFilemap(prefix: string, directory: string, settings: FileSettings): Endpoint {
  const root = givenDirectory(directory).fd;

  async function serve(exchange: Exchange): Promise<void> {
    const name = exchange.path.slice(prefix.length) + (exchange.path.endsWith("/") ? settings.index : "");
    const fd = DOTFILE.test(name) ? -constants.errno.ENOENT : native.openBeneath(root, name);
    if (fd < 0) return exchange.respond(fd === -constants.errno.EACCES ? 403 : 404);
    try {
      const stats = fstatSync(fd);
      if (!stats.isFile()) return exchange.respond(404);
      if (!exchange.begin(200, ["content-type", contentType(extname(name)) || "application/octet-stream"], stats.size))
        return;
      await exchange.sendFile(fd, 0, stats.size);
      exchange.end();
    } finally {
      closeSync(fd);
    }
  }

  return (exchange) => serve(exchange).catch((error) => failWith(exchange, error, `filemap ${prefix}`));
}

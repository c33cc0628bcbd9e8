// Tells children when /etc/hosts or /etc/resolv.conf changes, since they may be unable to read the new one.
import { statSync } from "node:fs";
import { messageOf } from "../../base/errors.ts";
import { ThrottledLog } from "../../base/log.ts";
import { RESOLVER_PATHS, readResolverFiles } from "../../sandbox/host-names.ts";
import { Child } from "./child.ts";

const INTERVAL = 1000;

const failures = new ThrottledLog("the resolver's files");

/** By polling, which also notices a link that is repointed, and a mount. */
export function watchResolverFiles(): void {
  let sent = versionOfFiles();
  setInterval(() => {
    const version = versionOfFiles();
    if (version === sent) return;
    try {
      const files = readResolverFiles();
      for (const { name, channel } of Child.living()) if (name !== "keymgr") channel.tell("resolverFiles", files);
      sent = version;
    } catch (error) {
      failures.write(`cannot read the resolver's files: ${messageOf(error)}`);
    }
  }, INTERVAL).unref();
}

function versionOfFiles(): string {
  return Object.values(RESOLVER_PATHS).map(versionOf).join();
}

function versionOf(path: string): string {
  try {
    const { dev, ino, size, ctimeMs } = statSync(path);
    return `${dev} ${ino} ${size} ${ctimeMs}`;
  } catch {
    return "absent";
  }
}

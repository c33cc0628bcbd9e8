import assert from "node:assert/strict";
import { chmodSync, mkdirSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { needsRoot } from "../support/prerequisites.ts";
import { launchServer, makeDirectory, site, startServer } from "../support/server.ts";

test("workers' data behind a closed directory is warned of, with the chmod that mends it", needsRoot, async (t) => {
  const home = makeDirectory();
  const directory = join(home, "shop");
  mkdirSync(directory);
  const app = `import { writeFileSync } from "node:fs"; writeFileSync(import.meta.dirname + "/uploads/a", "");`;
  const options = { directory, app, config: site({ global: "data uploads" }) };

  chmodSync(home, 0o700);
  const closed = launchServer(t, options);
  assert.equal((await closed.exited()).status, 1);
  await closed.waitForLog(new RegExp(`data: workers may not enter "${home}" .* run: chmod o\\+x ${home}$`));

  chmodSync(home, 0o701);
  const opened = await startServer(t, options);
  assert.ok(!opened.logs.some(({ msg }) => msg.includes("may not enter")));
});

// What sea.compat.ts relies on in the runtime. Building an executable is too slow for compat.test.ts.
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { join } from "node:path";
import { test } from "node:test";
import { promisify } from "node:util";
import { zstdCompressSync } from "node:zlib";
import { buildSync } from "esbuild";
import { buildSea, isSingleExecutable } from "../../../cli/build/sea.compat.ts";
import { makeDirectory } from "../../support/server.ts";

test("an executable has its flags and assets, ignores NODE_OPTIONS, and runs a file with modules hidden", async () => {
  const compat = join(import.meta.dirname, "../../../cli/build/sea.compat.ts");
  const directory = makeDirectory({
    text: "plain",
    packed: zstdCompressSync("packed"),
    "hidden.mjs": "",
    "entry.mjs": `console.log(await import("./hidden.mjs").catch((error) => error.code));`,
  });
  const contents = `
      import * as sea from ${JSON.stringify(compat)};
      console.log(sea.isSingleExecutable(), process.title, sea.readTextAsset("text"), String(sea.readZstdAsset("packed")));
      sea.hideModules((url) => url.endsWith("/hidden.mjs"));
      sea.runMain(process.argv[2]);`;
  const outfile = join(directory, "main.js");
  buildSync({ stdin: { contents, resolveDir: "/" }, bundle: true, format: "esm", platform: "node", outfile });
  buildSea(directory, { main: "main.js", assets: ["text", "packed"], nodeFlags: ["--title=built"], output: "sea" });
  const env = { NODE_OPTIONS: "--require=absent" };
  const { stdout } = await promisify(execFile)(join(directory, "sea"), [join(directory, "entry.mjs")], { env });
  assert.equal(stdout, "true built plain packed\nMODULE_NOT_FOUND\n");
  assert.equal(isSingleExecutable(), false);
});

// Makes the parent report its memory on SIGUSR2, as app.ts does in the workers. Children do not inherit NODE_OPTIONS.
import { writeSync } from "node:fs";
import { liveBytes } from "./live-bytes.ts";

process.on("SIGUSR2", () => {
  writeSync(1, `${JSON.stringify({ process: "parent", msg: `live bytes: ${liveBytes()}` })}\n`);
});

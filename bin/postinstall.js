// Builds what an installed package came without. It runs on the host's Node, on any system.
import { spawnSync } from "node:child_process";
import { sep } from "node:path";

// Without a shell, npm's command for Windows cannot start bin/redoubt, so only this can say why.
if (process.platform === "win32" && process.env.npm_config_global === "true") {
  console.error("redoubt: its sandbox needs Linux; here, use the container: docker compose up");
  process.exit(1);
}

// A failure does not end the installation: the types are of use by themselves, and the first run names the cause.
if (process.platform === "linux" && process.cwd().split(sep).includes("node_modules")) {
  spawnSync("bin/build", ["--missing"], { stdio: "inherit" });
}

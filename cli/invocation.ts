// How this process was started, noted before any command changes its directory or its environment.
import { resolve } from "node:path";
import { installationRoot } from "../native/installation.ts";
import type { Invocation } from "../processes/parent/index.ts";
import { embedded } from "./build/embedded.ts";
import { startDirectory } from "./start-directory.ts";

const directory = startDirectory();
// bin/redoubt says by which path it was reached.
const { REDOUBT_COMMAND = `${installationRoot}/bin/redoubt`, ...environment } = process.env;
delete process.env.REDOUBT_COMMAND;

export const invocation: Invocation = {
  command: [embedded ? process.execPath : resolve(directory, REDOUBT_COMMAND), ...process.argv.slice(2)],
  environment,
  directory,
};

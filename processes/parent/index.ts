// The parent holds the listening sockets, the log files and the settings, and may be root.
//
// It never reads a private key or a client's bytes, and never imports application code. It trusts its
// configuration and nothing that a child sends: not messages, not output, not the contents of a log ring.
//
// It runs in the process of the command line, which imports it through this file alone.

export { Front } from "./cluster/front.ts";
export { Minion } from "./cluster/minion.ts";
export type { Address } from "./cluster/node.ts";
export { TOKEN_VARIABLE, type TokenSource } from "./cluster/token.ts";
export { declarationsOf, type Source, settingsFrom } from "./configuration.ts";
export { usableCpus } from "./cpus.ts";
export { giveAway } from "./data-directories.ts";
export { learned } from "./denials/learned.ts";
export { configurationWord } from "./denials/lines.ts";
export { dryRun } from "./dry-run.ts";
export { openToAppend, readPublicFile } from "./operator-files.ts";
export { type RunOptions, runServer } from "./run.ts";
export type { Invocation } from "./upgrade/stand-in.ts";
export { WORKER_PROGRAM } from "./worker.ts";

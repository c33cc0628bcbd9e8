/** What each command's file exports. */
export interface Command {
  /** What `redoubt COMMAND --help` prints. It begins with "Usage: ". */
  help: string;
  /** Takes the words behind the command's name, and gives the exit status. What it throws is shown as the reason. */
  default(args: string[]): number | Promise<number>;
}

interface Entry {
  summary: string;
  load(): Promise<Command>;
  /** An executable that `build` made does not have it. */
  needsSources?: true;
}

/** In the order that `redoubt --help` lists them. */
export const commands: Record<string, Entry> = {
  serve: { summary: "serve a Node application as it is", load: () => import("./serve.ts"), needsSources: true },
  init: {
    summary: "write the configuration that serve stands for",
    load: () => import("./init.ts"),
    needsSources: true,
  },
  create: { summary: "make a new project", load: () => import("./create.ts"), needsSources: true },
  dev: { summary: "serve, and reload whenever a file is saved", load: () => import("./dev.ts"), needsSources: true },
  run: { summary: "serve", load: () => import("./run.ts") },
  check: { summary: "find what would keep the server from starting", load: () => import("./check.ts") },
  learn: {
    summary: "serve, and print the lines that the sandbox needs for the application",
    load: () => import("./learn.ts"),
  },
  reload: { summary: "have a running server read its configuration and code again", load: () => import("./reload.ts") },
  upgrade: {
    summary: "move a running server to the Redoubt that is now installed",
    load: () => import("./upgrade.ts"),
  },
  status: { summary: "show a running server's processes and certificates", load: () => import("./status.ts") },
  audit: { summary: "prove a running server's isolation", load: () => import("./audit.ts") },
  passwd: { summary: "set a password in a file for basic_auth", load: () => import("./passwd.ts") },
  info: { summary: "show the runtime, the features and what this host can enforce", load: () => import("./info.ts") },
  build: { summary: "pack the project into one executable", load: () => import("./build.ts"), needsSources: true },
  clean: { summary: "remove what build made", load: () => import("./clean.ts"), needsSources: true },
  completion: { summary: "print completions for bash, zsh or fish", load: () => import("./completion.ts") },
};

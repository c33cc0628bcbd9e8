import { quoted } from "../settings/errors.ts";
import { embedded, program } from "./build/embedded.ts";
import { commands } from "./commands.ts";
import { describeCommand } from "./completion/description.ts";
import { SCRIPTS } from "./completion/scripts.ts";
import { parseFlags, refuseMore, UsageError } from "./options.ts";

export const help: string = `Usage: redoubt completion bash|zsh|fish

Prints a script that completes commands and their options. To load it in every shell, add this line:

  to ~/.bashrc                    source <(${program} completion bash)
  to ~/.zshrc, after compinit     source <(${program} completion zsh)
  to ~/.config/fish/config.fish   ${program} completion fish | source`;

export default async function completion(args: string[]): Promise<number> {
  const [shell, ...others] = parseFlags(args, {}).rest;
  refuseMore(others);
  const script = SCRIPTS.get(shell ?? "");
  if (!script) throw new UsageError(`name bash, zsh or fish${shell === undefined ? "" : `, not ${quoted(shell)}`}`);
  const described = Object.entries(commands)
    .filter(([, { needsSources }]) => !(embedded && needsSources))
    .map(async ([name, { summary, load }]) => describeCommand(name, summary, (await load()).help));
  console.log(script(program.replace(/.*\//, ""), await Promise.all(described)));
  return 0;
}

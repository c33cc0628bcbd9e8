import { shellWord } from "../../base/shell.ts";
import type { Description, Option, Value } from "./description.ts";

/** What a first word that is not a command stands for. */
const DEFAULT_COMMAND = "run";
const HELP_SUMMARY = "explain a command";

type Script = (program: string, commands: Description[]) => string;

export const SCRIPTS: ReadonlyMap<string, Script> = new Map([
  ["bash", bash],
  ["zsh", zsh],
  ["fish", fish],
]);

function withHelp(commands: Description[]): Description[] {
  return [...commands, { name: "help", summary: HELP_SUMMARY, options: [], choices: commands.map(({ name }) => name) }];
}

/** With the default command last, under a pattern that takes all else. */
function casesOf(commands: Description[], body: (command: Description) => string): string {
  const others = commands.filter(({ name }) => name !== DEFAULT_COMMAND);
  const last = commands.filter(({ name }) => name === DEFAULT_COMMAND);
  return [...others, ...last]
    .map((command) => `    ${last.includes(command) ? "*" : command.name}) ${body(command)} ;;`)
    .join("\n");
}

function functionFor(program: string): string {
  return `_${program.replace(/\W/g, "_")}`;
}

function bash(program: string, given: Description[]): string {
  const commands = withHelp(given);
  const list = (options: Option[]): string => `'${options.flatMap(({ names }) => names).join(" ")}'`;
  const variables = ({ options, choices }: Description): string => {
    const taking = (kind: Value): string => `${kind}=${list(options.filter(({ value }) => value === kind))}`;
    return `options=${list(options)} choices='${choices.join(" ")}' ${taking("file")} ${taking("directory")} ${taking("other")}`;
  };
  return `${functionFor(program)}() {
  local word=$2 previous=" $3 " options choices file directory other
  case \${COMP_WORDS[1]} in
${casesOf(commands, variables)}
  esac
  ((COMP_CWORD == 1)) && choices='${commands.map(({ name }) => name).join(" ")}'
  COMPREPLY=()
  if [[ " $file " == *"$previous"* ]]; then compopt -o default
  elif [[ " $directory " == *"$previous"* ]]; then compopt -o dirnames
  elif [[ " $other " == *"$previous"* ]]; then return
  elif [[ $word == -* ]]; then mapfile -t COMPREPLY < <(compgen -W "$options" -- "$word")
  else
    mapfile -t COMPREPLY < <(compgen -W "$choices" -- "$word")
    [[ $choices && $COMP_CWORD != 1 ]] || compopt -o default
  fi
}
complete -F ${functionFor(program)} ${shellWord(program)}`;
}

function zsh(program: string, given: Description[]): string {
  const commands = withHelp(given);
  const ACTIONS: Record<Value, string> = { file: ":file:_files", directory: ":directory:_files -/", other: ":value: " };
  const specifications = ({ options, choices }: Description): string => {
    const flags = options.flatMap(({ names, value, summary }) =>
      names.map((name) => `*${name}[${summary.replace(/[[\]\\]/g, "\\$&")}]${value ? ACTIONS[value] : ""}`),
    );
    const rest = choices.length > 0 ? `1:word:(${choices.join(" ")})` : "*:file:_files";
    return `_arguments ${[...flags, rest].map(shellWord).join(" \\\n      ")}`;
  };
  return `#compdef ${program}
${functionFor(program)}() {
  local name=$words[2]
  local -a described=(
${commands.map(({ name, summary }) => `    ${shellWord(`${name}:${summary}`)}`).join("\n")}
  )
  if ((CURRENT == 2)) && [[ $name != -* ]]; then
    _describe command described || _files
    return
  fi
  if [[ $name != -* ]]; then shift words; ((CURRENT--)); fi
  case $name in
${casesOf(commands, specifications)}
  esac
}
# From a file in fpath, this script is itself the first call.
if [[ $funcstack[1] == ${functionFor(program)} ]]; then ${functionFor(program)}; else compdef ${functionFor(program)} ${shellWord(program)}; fi`;
}

function fish(program: string, given: Description[]): string {
  const commands = withHelp(given);
  const word = (text: string): string => `'${text.replace(/['\\]/g, "\\$&")}'`;
  const VALUES: Record<Value, string> = {
    file: " -r -F",
    directory: " -x -a '(__fish_complete_directories)'",
    other: " -x",
  };
  const current = `${functionFor(program)}_command`;
  const complete = `complete -c ${word(program)}`;
  const lines = commands.flatMap(({ name, summary, options, choices }) => {
    const within = `${complete} -n 'test (${current}) = ${name}'`;
    return [
      `${complete} -n 'test (count (commandline -opc)) = 1' -f -a ${name} -d ${word(summary)}`,
      ...(choices.length > 0 ? [`${within} -f -a '${choices.join(" ")}'`] : []),
      ...options.map(({ names, value, summary }) => {
        const flags = names.map((each) => (each.startsWith("--") ? `-l ${each.slice(2)}` : `-s ${each.slice(1)}`));
        return `${within} ${flags.join(" ")}${value ? VALUES[value] : ""} -d ${word(summary)}`;
      }),
    ];
  });
  return `function ${current}
  set -l name (commandline -opc)[2]
  contains -- "$name" ${commands.map(({ name }) => name).join(" ")}; and echo $name; or echo ${DEFAULT_COMMAND}
end
${lines.join("\n")}`;
}

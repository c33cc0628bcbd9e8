// Completions, by pressing Tab in each shell.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { dirname } from "node:path";
import { test } from "node:test";
import { stripVTControlCharacters } from "node:util";
import { commands } from "../../cli/commands.ts";
import { needs } from "../support/prerequisites.ts";
import { shellEnvironment } from "../support/programs.ts";
import { makeDirectory, redoubt, runCommand } from "../support/server.ts";
import { until } from "../support/wait.ts";

const SHOW = `redoubt() { printf 'ran:'; printf ' %s' "$@"; echo :end; }`;
const SHELLS = {
  bash: ["bash --norc", `source <(redoubt completion bash); ${SHOW}`],
  zsh: ["zsh -f", `autoload compinit; compinit -u -D; source <(redoubt completion zsh); ${SHOW}`],
  fish: [
    "fish --no-config",
    `redoubt completion fish | source; function redoubt; printf 'ran:'; printf ' %s' $argv; echo :end; end`,
  ],
};

const CASES = [
  ["rel", "reload"],
  ["reload --ke", "reload --keep-apps"],
  ["help aud", "help audit"],
  ["completion z", "completion zsh"],
  ["serve --outb", "serve --outbound"],
  ["dev --insp", "dev --inspect"],
  ["--dae", "--daemon"],
  ["run -q --tok", "run -q --token-file"],
  ["check -c my", "check -c my site.conf"],
  ["status -C sit", "status -C sites"],
  ["reload --app my", "reload --app my"],
  ["info --dae", "info --dae"],
];

for (const [name, [command, setUp]] of Object.entries(SHELLS)) {
  test(`in ${name}`, needs(name), async (t) => {
    const cwd = makeDirectory({ "my site.conf": "", "sites/a": "", "situation.txt": "" });
    const env = {
      ...shellEnvironment,
      PATH: `${dirname(redoubt)}:${shellEnvironment.PATH}`,
      HOME: makeDirectory(),
      TERM: "xterm",
    };
    const terminal = spawn("script", ["-qec", command, "/dev/null"], { cwd, env });
    t.after(() => terminal.kill("SIGKILL"));
    let output = "";
    terminal.stdout.on("data", (text) => {
      output += text;
    });
    async function enter(keys) {
      output = "";
      terminal.stdin.write(`${keys}\r`);
      const ran = () => /ran: ([^'%\n]*):end/.exec(stripVTControlCharacters(output));
      return (await until(ran, () => output, 60_000))[1].replace(/\/$/, "");
    }
    await enter(`${setUp}; redoubt ready`);
    for (const [typed, completed] of CASES) assert.equal(await enter(`redoubt ${typed}\t`), completed);
  });
}

test("every command is there, with each option that its help lists", async () => {
  const { stdout } = await runCommand(["completion", "bash"]);
  for (const name of Object.keys(commands)) {
    const offered = new RegExp(`^ +${name === "run" ? "\\*" : name}\\) options='(.*?)'`, "m")
      .exec(stdout)[1]
      .split(" ");
    const listed = (await runCommand([name, "--help"])).stdout.match(/(?<=^ {2,6}(-\w, )?)--?[\w-]+/gm) ?? [];
    assert.deepEqual(
      listed.filter((option) => !offered.includes(option)),
      [],
      name,
    );
  }
  assert.equal((await runCommand(["completion", "csh"])).status, 2);
});

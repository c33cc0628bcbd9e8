// What egress adds to the time of a connection: the same program as an app, and on plain Node.
import { copyFileSync, mkdirSync } from "node:fs";
import { join } from "node:path";
import { median, runRounds, spread } from "./rounds.ts";
import { app, CLIENT_CPU, freePort, REDOUBT, type Testbed, untilListening } from "./testbed.ts";

const KINDS = {
  address: "New connection to an address, and one echo",
  name: "The same, with a name from /etc/hosts",
  established: "One echo on an established connection",
};

export const OUTBOUND_HEADING: readonly string[] = ["Outbound, µs", "As an app", "Plain Node", "Added", "Ratio"];

export async function measureOutbound(testbed: Testbed, rounds: number, seconds: number): Promise<string[][]> {
  const [peer, sandboxed, plain] = [await freePort(), await freePort(), await freePort()];
  mkdirSync(join(testbed.directory, "client"));
  copyFileSync(app("outbound"), join(testbed.directory, "client/main.mts"));
  testbed.write(
    "outbound.conf",
    `workers 1
    server main {\nbind 127.0.0.1 ${sandboxed}\ntls no\n}
    app client {\ndirectory client\nrun main.mts 3000 ${peer}\noutbound localhost ${peer}\n}
    domain * {\nattach main\nproxy / app:client\n}`,
  );
  testbed.launch([process.execPath, app("outbound"), `${peer}`], String(CLIENT_CPU));
  testbed.launch([process.execPath, app("outbound"), `${plain}`, `${peer}`]);
  testbed.launch([REDOUBT, "run", "-q", "-c", "outbound.conf"]);
  for (const port of [peer, sandboxed, plain]) await untilListening(port);

  const rows: string[][] = [];
  for (const [kind, label] of Object.entries(KINDS)) {
    const [own = [], node = []] = await runRounds([sandboxed, plain], rounds, async (port) => {
      const response = await fetch(`http://127.0.0.1:${port}/${kind}/${seconds}`);
      if (!response.ok) throw new Error(`${label}: the client answered ${response.status}`);
      return Number(await response.text());
    });
    const whole = (value: number): string => value.toFixed(0);
    const added = own.map((time, round) => time - (node[round] as number));
    const ratio = median(own.map((time, round) => time / (node[round] as number)));
    rows.push([label, spread(own, whole), spread(node, whole), spread(added, whole), ratio.toFixed(2)]);
  }
  return rows;
}

// What a secret adds to a request on a kept connection. The app and its egress share one CPU.
import { once } from "node:events";
import { cpSync, readFileSync } from "node:fs";
import { createServer } from "node:https";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import { runRounds, spread } from "./rounds.ts";
import { app, freePort, REDOUBT, type Testbed, untilListening } from "./testbed.ts";

const KEY = "sk_made_up_0123456789abcdefghijklmnopqrstuvwxyz";
/** About 1 KiB. */
const ANSWER = JSON.stringify(Array.from({ length: 25 }, (_unused, id) => ({ id, object: "customer", balance: 0 })));

/** Answers only those whose credentials contain `expected`. Resolves with its port. */
async function startApi(testbed: Testbed, expected: string): Promise<number> {
  const [key, cert] = ["key", "crt"].map((kind) => readFileSync(join(testbed.directory, `keys/p256.${kind}`)));
  const server = createServer({ key, cert }, ({ headers }, response) => {
    response.statusCode = headers.authorization?.includes(expected) ? 200 : 401;
    response.end(ANSWER);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  testbed.after(() => server.close());
  return (server.address() as AddressInfo).port;
}

export async function measureSecret(testbed: Testbed, rounds: number, seconds: number): Promise<string[][]> {
  const apis = [await startApi(testbed, "redoubt_secret_"), await startApi(testbed, KEY)];
  const port = await freePort();
  cpSync(app("secret-client"), join(testbed.directory, "client/main.mts"));
  testbed.write("keys/api", KEY);
  testbed.write(
    "secret.conf",
    `workers 1
    proxy_ca keys/p256.crt
    server main {\nbind 127.0.0.1 ${port}\ntls no\n}
    app client {
      directory client
      run main.mts
      env NODE_EXTRA_CA_CERTS ../keys/p256.crt
      outbound 127.0.0.1 ${apis[0]}
      secret KEY ../keys/api 127.0.0.1:${apis[1]}
    }
    domain * {\nattach main\nproxy / app:client\n}`,
  );
  testbed.launch([REDOUBT, "run", "-q", "-c", "secret.conf"]);
  await untilListening(port);
  const [plain = [], secret = []] = await runRounds(apis, rounds, async (api, isWarmUp) => {
    const response = await fetch(`http://127.0.0.1:${port}/${api}/${seconds * (isWarmUp ? 3 : 1)}`);
    if (!response.ok) throw new Error(`the app with a secret answered ${response.status}`);
    return Number(await response.text());
  });
  const added = secret.map((time, round) => time - (plain[round] as number));
  const cells = [plain, secret, added].map((times) => spread(times, (time) => time.toFixed(3)));
  return [["A request on a kept connection", ...cells]];
}

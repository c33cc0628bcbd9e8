// Stands in for an app in an audit: under its sandbox and on its Node, it prints the outcome of each attempt.
// It runs no application code.
import { readFileSync } from "node:fs";
import { ATTEMPTS_DESCRIPTOR, actions, outcomesOf } from "../../sandbox/attempts.ts";

outcomesOf(JSON.parse(readFileSync(ATTEMPTS_DESCRIPTOR, "utf8")), actions).then((outcomes) => {
  process.stdout.write(outcomes.map((outcome) => `outcome ${outcome}\n`).join(""), () => process.exit(0));
});

import { closeSync } from "node:fs";
import { native } from "../../../native/index.ts";
import { PORT_BROKER_DESCRIPTOR } from "../../../native/preload/descriptors.ts";
import type { Program } from "../../../sandbox/launch.ts";
import type { Plan } from "../../../sandbox/plan.ts";
import { socketPairs } from "../../../sandbox/promises.ts";
import type { Settings } from "../../../settings/model.ts";
import type { Child } from "../child.ts";
import { Instruments } from "./instruments.ts";

/** Has `start` launch a worker with what --inspect and --cpu-prof add. */
export function startInstrumented<P extends Omit<Program, "title">>(
  name: string,
  { debugging, modules }: Settings,
  program: P,
  plan: Plan,
  start: (program: P, plan: Plan) => Child,
): Child {
  // A worker that runs none of the application's code has nothing to debug, though it may be what is slow.
  const instruments = new Instruments(name, {
    ...debugging,
    ...(modules.length === 0 && { inspectorPort: undefined }),
  });
  const { inspector } = instruments;
  const environment = { ...program.environment, ...instruments.environment };
  const descriptors = new Map([...(program.descriptors ?? []), ...instruments.descriptors]);
  const [ours, theirs] = inspector ? native.socketPair("packets") : [];
  const broker = ours === undefined ? undefined : inspector?.answerOn(ours);
  const release = (): void => {
    broker?.close();
    instruments.close();
  };
  if (theirs !== undefined) descriptors.set(PORT_BROKER_DESCRIPTOR, theirs);
  try {
    const nodeFlags = [...(program.nodeFlags ?? []), ...instruments.nodeFlags];
    const child = start({ ...program, nodeFlags, environment, descriptors }, inspector ? withSocketPairs(plan) : plan);
    child.ended.then(release);
    return child;
  } catch (error) {
    release();
    throw error;
  } finally {
    if (theirs !== undefined) closeSync(theirs);
  }
}

/** The library makes one for each question that it asks. */
function withSocketPairs(plan: Plan): Plan {
  return { ...plan, policy: { ...plan.policy, rules: [...plan.policy.rules, ...socketPairs] } };
}

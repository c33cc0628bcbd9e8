export interface WorkerInfo {
  /** From 1. It survives restarts and reloads. */
  readonly id: number;
  readonly count: number;
  /** What followed the application's name, or "--", on the command line. */
  readonly args: readonly string[];
}

/** The worker that this code runs in. */
export const worker: WorkerInfo = { id: 0, count: 0, args: [] };

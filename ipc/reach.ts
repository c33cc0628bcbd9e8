// What an audit's probes found that the workers, or an app, can reach. The parent reports, and the command judges.
import type { Attempt } from "../sandbox/attempts.ts";

export type Area = "keys" | "lender" | "files" | "programs" | "peers" | "variables";

/** For each area, the lines that open it further than they name. */
export type Widenings = Record<"files" | "programs" | "peers" | "calls", string[]>;

export interface Trial extends Attempt {
  area: Area;
  /** Whether a line grants it. Then it is tried to show what really works, and that the probe does. */
  isGranted: boolean;
  outcome: string;
}

export interface Reach {
  /** "workers", or as in "app shop". */
  name: string;
  /** Why there are no trials. */
  failure?: string;
  trials: Trial[];
  widenings: Widenings;
  /** As in "api.example.com:443". They are not contacted. */
  peers: string[];
  /** Names alone. */
  variables: string[];
  /** Of those, the ones that hold a placeholder, with the file that has the value. */
  secrets: { name: string; path: string }[];
}

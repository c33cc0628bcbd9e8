// Relies on util.getCallSites, which is experimental.
import { getCallSites } from "node:util";

export interface CallSite {
  /** A path, a file: URL, or the name of one of Node's modules. */
  scriptName: string;
  lineNumber: number;
}

/** A frame of the current stack: 0 is the function that calls this, 1 is its caller, and so on. */
export function callSite(depth: number): CallSite | undefined {
  return getCallSites(depth + 2, { sourceMap: true })[depth + 1];
}

export interface Finding {
  process: string;
  check: string;
  /** "widened" is for what a line of the configuration has opened, and "unknown" for what could not be checked. */
  outcome: "pass" | "fail" | "widened" | "unknown";
  detail: string;
}

export type Verdict = [holds: boolean | "widened", detail: string];

/** Runs one check. Whatever it throws is the reason why it could not be made. */
export function finding(process: string, check: string, judge: () => Verdict): Finding {
  try {
    const [holds, detail] = judge();
    return { process, check, outcome: holds === "widened" ? holds : holds ? "pass" : "fail", detail };
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException;
    const detail = code === "EACCES" || code === "EPERM" ? "not permitted; run as root, with CAP_SYS_PTRACE" : message;
    return { process, check, outcome: "unknown", detail };
  }
}

import { execFileSync } from "node:child_process";

/** Changes a limit of a running process of this user. `resource` is as prlimit names it: "nofile", "fsize". */
export function setSoftLimit(pid, resource, value) {
  execFileSync("prlimit", [`--pid=${pid}`, `--${resource}=${value}:`]);
}

import { INSPECTOR_VARIABLE, PROFILE_VARIABLE } from "../../../base/debugging.ts";
import type { DebuggingSettings } from "../../../settings/model.ts";
import { Inspector, LOOPBACK } from "./inspector.ts";
import { ProfileFile } from "./profile-file.ts";

/** Out of the way, next to those of native/preload/descriptors.ts. */
const PROFILE_DESCRIPTOR = 240;

/** What --inspect and --cpu-prof add to the start of one process. Without them it is nothing. */
export class Instruments {
  readonly nodeFlags: string[] = [];
  readonly environment: Record<string, string> = {};
  /** Descriptors of this process, by the number that each has in the child. */
  readonly descriptors = new Map<number, number>();
  readonly inspector?: Inspector;
  readonly #profile?: ProfileFile;

  constructor(name: string, { inspectorPort, profileDirectory }: DebuggingSettings = {}) {
    if (inspectorPort !== undefined) {
      this.inspector = Inspector.of(name, inspectorPort);
      this.nodeFlags.push(`--inspect=${LOOPBACK}:${this.inspector.port}`);
      this.environment[INSPECTOR_VARIABLE] = "1";
    }
    if (profileDirectory !== undefined) {
      this.#profile = new ProfileFile(profileDirectory, name);
      this.descriptors.set(PROFILE_DESCRIPTOR, this.#profile.fd);
      this.environment[PROFILE_VARIABLE] = String(PROFILE_DESCRIPTOR);
    }
  }

  /** For when the process has ended, or could not be started. */
  close(): void {
    this.#profile?.close();
  }
}

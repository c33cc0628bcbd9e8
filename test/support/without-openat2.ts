import { native } from "../../native/index.ts";

/** From now on this process is refused openat2, as under systemd. It must have been started without new privileges. */
export function refuseOpenat2() {
  // Load the call's number; if it is openat2, fail with ENOSYS; else allow.
  const filter = [
    [0x20, 0, 0],
    [0x15, 1, 437],
    [0x06, 0, 0x50026],
    [0x06, 0, 0x7fff0000],
  ];
  const words = filter.flatMap(([code, skip, k]) => [code | (skip << 24), k]);
  native.loadFilter(new Uint8Array(new Uint32Array(words).buffer), true);
}

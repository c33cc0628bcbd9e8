// The acme process talks to the CA, and so parses what the network sends.
//
// It holds no private key and no file: keymgr signs its requests, makes its proofs and keeps its state, and
// checks each against the settings. The parent takes nothing from it but lines for the log and the status.
import { Channel } from "../../ipc/channel.ts";
import { connectToParent } from "../../ipc/parent-link.ts";
import { Authority } from "./authority.ts";
import { Renewal } from "./renewal.ts";

const MAX_STATE = 1000;
const FRAME_LIMIT = 1024 * 1024;

const renewals = new Map<string, Renewal>();
let keymgr: Channel;
let authority: Authority | undefined;

const parent = connectToParent({
  keymgrLink(_nothing, fd) {
    // The parent starts another process for the next keymgr, which takes up the unfinished orders.
    if (keymgr) process.exit(0);
    keymgr = new Channel(fd, { frameLimit: FRAME_LIMIT, dispatcher: {}, onEnd: () => process.exit(0) });
  },
  // From one acmeConfig to the next, only the names differ.
  acmeConfig(acmeConfig) {
    authority ??= new Authority(acmeConfig, keymgr);
    for (const [name, renewal] of renewals) {
      if (acmeConfig.names.includes(name)) {
        renewal.wake();
      } else {
        renewal.stop();
        renewals.delete(name);
      }
    }
    for (const name of acmeConfig.names) {
      const report = (state: string): void => parent.tell("renewalState", { name, state: state.slice(0, MAX_STATE) });
      if (!renewals.has(name)) renewals.set(name, new Renewal({ name, acmeConfig, authority, keymgr }, report));
    }
  },
});

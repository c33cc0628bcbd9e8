// The acme process talks to the CA, and so parses what the network sends.
//
// It holds no private key and no file: keymgr signs its requests, makes its proofs and keeps its state, and
// checks each against the settings. The parent takes nothing from it but lines for the log and the status.
import type { Channel } from "../../ipc/channel.ts";
import { connectToParent } from "../../ipc/parent-link.ts";
import { Renewals } from "./renewals.ts";

const MAX_STATE = 1000;

const renewals = new Renewals((name, state) => parent.tell("renewalState", { name, state: state.slice(0, MAX_STATE) }));

const parent: Channel = connectToParent({
  keymgrLink: (_nothing, fd) => renewals.linkKeymgr(fd),
  acmeConfig: (acmeConfig) => renewals.configure(acmeConfig),
});

// The uplink is a minion's connection to its fronts, and so parses what the network sends.
//
// It holds the key that comes from the token, writes only in the store of bundles, and runs no application code. It
// trusts no server until that has proved the key. Workers get from it connections that are already
// made, each with a key that opens only that one. The parent checks the settings that it passes on.
import type { Channel } from "../../ipc/channel.ts";
import { connectToParent } from "../../ipc/parent-link.ts";
import { Uplink } from "./uplink.ts";

const parent: Channel = connectToParent({
  openUplink: (setup) => uplink.stayJoined(setup),
  clusterWorker: ({ serial }, fd) => uplink.addWorker(serial, fd),
  serving: ({ version }) => uplink.noteVersion(version),
  relayLog: (line) => uplink.log(line),
  broadcast: (message) => uplink.broadcast(message),
  relayMail: (mail) => uplink.post(mail),
  stopInstalling: () => uplink.stopInstalling(),
  leave: () => uplink.leave(),
});
const uplink: Uplink = new Uplink(parent);

// Modes are given in full where files are made.
process.umask(0);

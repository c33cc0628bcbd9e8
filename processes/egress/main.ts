// An egress process connects the sockets of one app, or of the workers, which cannot connect by themselves.
//
// It holds their list of peers, and parses what they send, none of which it trusts. It runs as their user, so that a
// Unix socket's owner sees the client that it expects. It also holds their secrets, and the key of a CA that only they
// trust. The bytes of a connection pass through it only on the way to the address of a secret's host.
import { Broker } from "../../ipc/broker.ts";
import type { Channel } from "../../ipc/channel.ts";
import { connectToParent } from "../../ipc/parent-link.ts";
import { hostNames, readResolverFiles } from "../../sandbox/host-names.ts";
import { Gateway } from "./gateway.ts";
import { Names } from "./names.ts";
import { SecretHosts } from "./secrets/secret-hosts.ts";

/** Refusals are not reported while this many bytes of them wait for the parent. */
const MAX_BACKLOG = 64 * 1024;

const names = new Names();
const configured = Promise.withResolvers<Gateway>();
/** Set, before any client is served, if there are secrets. */
const held: { secrets?: SecretHosts } = {};
/** By the number of each client's link. */
const brokers = new Map<number, Promise<Broker>>();

hostNames.follow((files) => names.use(files));
hostNames.use(readResolverFiles());

const parent: Channel = connectToParent({
  egressConfig({ config, isRestart }) {
    const gateway = new Gateway(config, names, (connection) => held.secrets?.intercept(connection));
    if (isRestart) gateway.lookUpListedNames();
    configured.resolve(gateway);
  },
  secretsConfig(config, memory) {
    held.secrets = new SecretHosts(config, names, memory);
    return held.secrets.certificate;
  },
  secretFile: ({ name }, fd) => held.secrets?.read(name, fd),
  egressLink({ link }, fd) {
    const serve = (gateway: Gateway): Broker =>
      new Broker(
        fd,
        gateway.handlers((peer) => {
          if (parent.backlog < MAX_BACKLOG) parent.tell("peerRefused", { link, peer });
        }),
      );
    brokers.set(link, configured.promise.then(serve));
  },
  egressUnlink({ link }) {
    brokers.get(link)?.then((broker) => broker.close());
    brokers.delete(link);
  },
});

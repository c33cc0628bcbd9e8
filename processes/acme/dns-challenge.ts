// dns-01: has the name server take the update that keymgr signs, and waits until the zone's servers all show it.
import type dns from "node:dns";
import { setTimeout as sleep } from "node:timers/promises";
import { codeOf, failure } from "../../base/errors.ts";
import { log } from "../../base/log.ts";
import type { AcmeConfig } from "../../ipc/acme-messages.ts";
import type { Channel } from "../../ipc/channel.ts";
import { challengeRecordOf, updatedRecordOf } from "../../settings/acme-names.ts";
import type { AcmeSettings, NameServer } from "../../settings/model.ts";
import { parseAnswer } from "./dns-answer.ts";
import { addressesOf, exchange, labelOf, resolverAt, unlessAbsent } from "./name-servers.ts";

type Resolver = dns.promises.Resolver;

const FIRST_POLL = 250;
const LONGEST_POLL = 2000;

const REFUSALS: Record<number, string> = {
  1: "FORMERR; check that it takes RFC 2136 updates",
  2: "SERVFAIL; see its log, and check that it can write the zone's journal",
  4: "NOTIMP; check that it takes RFC 2136 updates",
  5: "REFUSED; let the key in acme_dns_key update that TXT record",
  9: "NOTAUTH; name the zone's primary server in acme_dns_server",
  10: "NOTZONE; name the zone's primary server in acme_dns_server",
  16: "BADSIG; the secret in acme_dns_key is not the server's",
  17: "BADKEY; the server has no key with the name and the algorithm in acme_dns_key",
  18: "BADTIME; set the clocks of both machines",
};

/** One name's challenge record. */
export class DnsChallenge {
  readonly #name: string;
  readonly #record: string;
  readonly #settings: AcmeSettings;
  readonly #server: NameServer;
  readonly #keymgr: Channel;

  constructor(name: string, { settings, dnsAliases }: AcmeConfig, keymgr: Channel) {
    this.#name = name;
    this.#record = updatedRecordOf(name, dnsAliases);
    this.#settings = settings;
    this.#server = settings.dnsServer as NameServer;
    this.#keymgr = keymgr;
  }

  /** Resolves once the CA would find the proof, whichever name server it asked. */
  async publish(token: string, signal: AbortSignal): Promise<void> {
    const { value, checks } = await this.#atPrimary("add", async (primary, zone) => {
      const value = await this.#update(zone, token, "add");
      // Only now, because until the record exists, a wildcard CNAME answers for it.
      const [target] = (await unlessAbsent(primary.resolveCname(this.#record))) ?? [];
      if (target) throw new Error(`it is a CNAME, so the update was ignored; write "acme_dns_alias ${target}"`);
      return { value, checks: await this.#checksOf(primary, zone) };
    });
    await this.#awaitPropagation(checks, value, signal);
  }

  /** A record that is left behind does no harm, so a failure is only logged. */
  async withdraw(token: string): Promise<void> {
    await this.#atPrimary("remove", (_primary, zone) => this.#update(zone, token, "remove")).catch((error) =>
      log.warn(error.message, { domain: this.#name }),
    );
  }

  async #atPrimary<T>(action: string, work: (primary: Resolver, zone: string) => Promise<T>): Promise<T> {
    try {
      const primary = resolverAt(await addressesOf(this.#server.host), this.#server.port);
      return await work(primary, await this.#zoneAt(primary));
    } catch (error) {
      throw failure(`cannot ${action} the TXT record ${this.#record} at ${labelOf(this.#server)}`, error);
    }
  }

  async #zoneAt(primary: Resolver): Promise<string> {
    const labels = this.#record.split(".");
    try {
      for (const name of labels.map((_label, index) => labels.slice(index).join("."))) {
        // A CNAME may lead to the top of a zone.
        const isAlias = (await unlessAbsent(primary.resolveCname(name)))?.length;
        if (!isAlias && (await unlessAbsent(primary.resolveSoa(name)))) return name;
      }
    } catch (error) {
      if (codeOf(error) !== "EREFUSED") throw new Error(`a query failed with ${codeOf(error)}; check acme_dns_server`);
    }
    const delegation = `make ${challengeRecordOf(this.#name)} a CNAME to a name in one, and write that in acme_dns_alias`;
    throw new Error(`it has no zone for that name; ${delegation}`);
  }

  /** Resolves with the record's value. */
  async #update(zone: string, token: string, action: "add" | "remove"): Promise<string> {
    const update = await this.#keymgr.ask("signDnsUpdate", { name: this.#name, token, zone, action });
    const { code, signed } = parseAnswer(await exchange(this.#server, Buffer.from(update.message, "base64")));
    // A server that does not know the key cannot sign its refusal.
    if (code !== 0) throw new Error(`it says ${REFUSALS[code] ?? `error ${code}`}`);
    const isAuthentic =
      signed &&
      (await this.#keymgr.ask("verifyDnsAnswer", {
        requestMac: update.mac,
        message: signed.message.toString("base64"),
        variables: signed.variables.toString("base64"),
        mac: signed.mac.toString("base64"),
      }));
    if (!isAuthentic) throw new Error("its answer is not signed with the key in acme_dns_key");
    return update.value;
  }

  /** The servers to ask, each with a way to find its addresses. */
  async #checksOf(primary: Resolver, zone: string): Promise<Map<NameServer, () => Promise<string[]>>> {
    const { dnsChecks } = this.#settings;
    if (dnsChecks) return new Map(dnsChecks.map((server) => [server, () => addressesOf(server.host)]));
    // A private zone's own servers may be unknown to this machine's resolver.
    const find = async (host: string): Promise<string[]> => {
      const answers = await Promise.allSettled([primary.resolve4(host), primary.resolve6(host)]);
      const known = answers.flatMap((answer) => (answer.status === "fulfilled" ? answer.value : []));
      return known.length > 0 ? known : addressesOf(`${host}.`);
    };
    return new Map((await primary.resolveNs(zone)).map((host) => [{ host, port: 53 }, () => find(host)]));
  }

  async #awaitPropagation(
    lagging: Map<NameServer, () => Promise<string[]>>,
    value: string,
    signal: AbortSignal,
  ): Promise<void> {
    const timeout = this.#settings.dnsTimeout;
    const deadline = performance.now() + timeout;
    for (let count = 0; ; count++) {
      const asking = [...lagging].map(async ([server, find]) => {
        const problem = await this.#problemAt(server, find, value);
        if (problem === undefined) lagging.delete(server);
        return problem === undefined ? [] : `${labelOf(server)} (${problem})`;
      });
      const names = (await Promise.all(asking)).flat().join(", ");
      if (lagging.size === 0) return;
      if (performance.now() > deadline) {
        const advice = "raise acme_dns_timeout, or name the servers to ask in acme_dns_check";
        throw new Error(
          `after ${timeout / 1000} s, the TXT record ${this.#record} has not reached ${names}; ${advice}`,
        );
      }
      if (count === 0) log.info(`waiting for the TXT record ${this.#record} to reach ${names}`, { domain: this.#name });
      await sleep(Math.min(FIRST_POLL * 2 ** count, LONGEST_POLL), undefined, { signal });
    }
  }

  /** Every address that answers must show it. Some cannot be reached from here, as with IPv6 on a host without. */
  async #problemAt({ port }: NameServer, find: () => Promise<string[]>, value: string): Promise<string | undefined> {
    const shows = async (address: string): Promise<boolean> => {
      const records = await unlessAbsent(resolverAt([address], port).resolveTxt(this.#record));
      return records?.some((parts) => parts.join("") === value) ?? false;
    };
    try {
      const asking = (await find()).map(shows);
      const answers = await Promise.allSettled(asking);
      if (answers.every(({ status }) => status === "rejected")) await Promise.all(asking);
      return answers.some((answer) => answer.status === "fulfilled" && !answer.value) ? "not there yet" : undefined;
    } catch (error) {
      return codeOf(error) ?? "no answer";
    }
  }
}

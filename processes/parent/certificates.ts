import { messageOf } from "../../base/errors.ts";
import { log } from "../../base/log.ts";
import { pipelined } from "../../base/pipeline.ts";
import type { Certificate, Credentials } from "../../ipc/messages.ts";
import type { Plan } from "../../sandbox/plan.ts";
import { dnsAliasesOf } from "../../settings/acme-names.ts";
import { quoted, SettingsError } from "../../settings/errors.ts";
import type { Domain, Settings } from "../../settings/model.ts";
import { acmeNames, domainId, keyStoreOf, tlsDomains } from "../../settings/queries.ts";
import { Acme, type AcmeSetup } from "./acme.ts";
import { CertificateFiles, withLocation } from "./certificate-files.ts";
import { CertificateWatcher } from "./certificate-watcher.ts";
import { ChainWarnings } from "./chain-warnings.ts";
import { readCertificates, readClientTrust } from "./client-trust.ts";
import type { Generation } from "./generation.ts";
import type { Keymgr } from "./keymgr.ts";
import { openToRead } from "./operator-files.ts";

const LOCAL_NAMES = ["localhost", "127.0.0.1", "::1"];
/** Enough to keep both of keymgr's threads busy. Each has two descriptors in flight, which count as open files. */
const LOADS_AT_ONCE = 64;

type Trust = Pick<Credentials, "clientCa" | "crl">;

export interface CertificateHooks {
  /** Is to make the change at a moment when no other is under way. */
  schedule(name: string, change: () => Promise<unknown>): void;
  /** Does what SIGUSR1 does. It is called within a change. */
  reload(): Promise<unknown>;
}

/** Has keymgr load each domain's key, has certificates ordered, and brings the public parts to the workers. */
export class Certificates {
  readonly #keymgr: Keymgr;
  readonly #acme: Acme;
  readonly #acmeSetups = new WeakMap<Settings, AcmeSetup>();
  /** Each domain's client CAs and CRLs as last read, to install with a certificate that is issued later. */
  readonly #trust = new WeakMap<Domain, Trust>();
  /** Which start of keymgr last took each domain's key. */
  readonly #holders = new WeakMap<Domain, number>();
  readonly #issued = new Set<string>();
  readonly #files: CertificateFiles;
  readonly #warnings = new ChainWarnings();
  readonly #watchers = new WeakMap<Settings, CertificateWatcher>();
  readonly #hooks?: CertificateHooks;
  #serving?: Generation;
  #watcher?: CertificateWatcher;
  /** Set during a reload that no operator has asked for, and so nobody has said that the files are complete. */
  #isUnattended = false;

  /** Without hooks, it only loads. */
  constructor(keymgr: Keymgr, hooks?: CertificateHooks) {
    this.#keymgr = keymgr;
    this.#hooks = hooks;
    this.#acme = new Acme(keymgr);
    this.#files = new CertificateFiles(keymgr);
    keymgr.onIssued = (name) => {
      this.#issued.add(name);
      hooks?.schedule("installing a certificate", () => this.#installIssued());
    };
  }

  /** Credentials by domain id. Rejects if any fail to load, except those that ACME has yet to order. */
  async load(settings: Settings, acmePlan: Plan | undefined): Promise<Map<string, Credentials>> {
    if (settings.tls.watchesCertificates)
      this.#watchers.getOrInsertComputed(settings, () => new CertificateWatcher(settings));
    if (acmePlan) await this.#loadAcme(settings, acmePlan);
    return this.#loadDomains(settings, (_domain, error) => {
      throw error;
    });
  }

  /** Reads every domain's files again. One that fails keeps its old ones. Resolves with the errors. */
  async refresh(generation: Generation): Promise<string[]> {
    const { settings } = generation;
    const failures: string[] = [];
    const logFailure = (consequence: string) => (error: unknown) => {
      const message = `${consequence}: ${messageOf(error)}`;
      failures.push(message);
      log.error(message);
    };
    const acmePlan = this.#acmeSetups.get(settings)?.plan;
    if (acmePlan) await this.#loadAcme(settings, acmePlan).catch(logFailure("acme keeps what it had"));
    const fresh = await this.#loadDomains(settings, (domain, error) => {
      const isHeld = this.#holders.get(domain) === this.#keymgr.starts;
      const consequence = isHeld
        ? "keeps its old certificate"
        : "fails its handshakes, as keymgr has restarted without its key";
      logFailure(`domain ${quoted(domain.pattern)} ${consequence}`)(error);
    });
    await generation.install(fresh);
    this.commit(generation);
    return failures;
  }

  /** Tells keymgr which generation serves now, so that it forgets all other keys, and orders what is missing. */
  commit(generation: Generation): void {
    const { settings } = generation;
    this.#serving = generation;
    this.#retainKeys(generation);
    void this.#warnings.finishLoad();
    this.#watch(this.#watchers.get(settings));
    this.#keymgr.tell("rotateTickets", { interval: settings.tls.ticketRotation });
    const setup = this.#acmeSetups.get(settings);
    if (setup && !this.#keymgr.hasStore) {
      log.error(`no certificate is ordered, because ${keyStoreOf(settings)} cannot be made to keep it in`);
    }
    this.#acme.configure(this.#keymgr.hasStore ? setup : undefined);
  }

  renewalOf(name: string): string | undefined {
    return this.#acme.renewals.get(name);
  }

  stop(): Promise<void> {
    this.#watch(undefined);
    return this.#acme.stop();
  }

  #retainKeys({ credentials }: Generation): void {
    const keys = new Set(credentials.values().map(({ key }) => key));
    this.#files.retain(keys);
    this.#keymgr.tell("retainKeys", { keys: [...keys] });
  }

  #watch(watcher: CertificateWatcher | undefined): void {
    if (watcher !== this.#watcher) this.#watcher?.stop();
    this.#watcher = watcher;
    watcher?.start(() => this.#hooks?.schedule("reload of changed certificates", () => this.#reloadUnattended()));
  }

  async #reloadUnattended(): Promise<void> {
    log.info("a certificate's files have changed");
    this.#isUnattended = true;
    try {
      await this.#hooks?.reload();
    } finally {
      this.#isUnattended = false;
    }
  }

  async #installIssued(): Promise<void> {
    const generation = this.#serving;
    const names = new Set(this.#issued);
    this.#issued.clear();
    if (!generation) return;
    const fresh = new Map<string, Credentials>();
    const domains = tlsDomains(generation.settings).filter(({ acme, pattern }) => acme && names.has(pattern));
    for (const domain of domains) {
      const certificate = await this.#certificateFor(domain);
      // A reload may have come first.
      if (certificate?.chain === generation.credentials.get(domainId(domain))?.chain) continue;
      if (certificate) fresh.set(domainId(domain), { ...certificate, ...this.#trust.get(domain) });
    }
    await generation.install(fresh);
    this.#retainKeys(generation);
    for (const name of new Set(domains.filter((domain) => fresh.has(domainId(domain))).map(({ pattern }) => pattern))) {
      log.info(`serving the new certificate of ${name}`, { domain: name });
    }
  }

  async #loadAcme(settings: Settings, plan: Plan): Promise<void> {
    const { ca, externalAccount, dnsKey } = settings.acme;
    const trusted = ca && readCertificates(ca);
    if (externalAccount) {
      const { keyId, secretFile } = externalAccount;
      const loading = this.#keymgr.ask("loadExternalAccount", { keyId, file: secretFile.path }, openToRead(secretFile));
      await withLocation(secretFile, loading);
    }
    if (dnsKey) await withLocation(dnsKey, this.#keymgr.ask("loadDnsKey", { file: dnsKey.path }, openToRead(dnsKey)));
    const config = { names: acmeNames(settings), settings: settings.acme, trusted, dnsAliases: dnsAliasesOf(settings) };
    this.#acmeSetups.set(settings, { plan, config });
  }

  async #loadDomains(
    settings: Settings,
    onFailure: (domain: Domain, error: unknown) => void,
  ): Promise<Map<string, Credentials>> {
    const all = new Map<string, Credentials>();
    const trustByFiles = new Map<string, Trust>();
    const load = async (domain: Domain): Promise<Credentials | undefined> => {
      // First, so that a keymgr that has restarted gets the key even if the client CAs cannot be read.
      const certificate = await this.#certificateFor(domain);
      this.#holders.set(domain, this.#keymgr.starts);
      const { clientVerify: files } = domain;
      const id = `${files?.ca.path}\0${files?.crl?.path}`;
      const trust = files ? trustByFiles.getOrInsertComputed(id, () => readClientTrust(files)) : {};
      this.#trust.set(domain, trust);
      return certificate && { ...certificate, ...trust };
    };
    const loadOne = (domain: Domain): Promise<Credentials | undefined> =>
      this.#isUnattended ? this.#ifComplete(domain, load) : load(domain);

    this.#warnings.beginLoad();
    for await (const [domain, outcome] of pipelined(tlsDomains(settings), LOADS_AT_ONCE, loadOne)) {
      if (outcome.status === "rejected") {
        onFailure(domain, outcome.reason);
      } else if (outcome.value) {
        this.#warnings.check(domain, outcome.value.chain);
        all.set(domainId(domain), outcome.value);
      }
    }
    // Nothing will be served, or committed.
    if (!this.#hooks) await this.#warnings.finishLoad();
    return all;
  }

  /** A key that does not match is always refused. This is for the files that are valid before they are whole. */
  async #ifComplete(
    domain: Domain,
    load: (domain: Domain) => Promise<Credentials | undefined>,
  ): Promise<Credentials | undefined> {
    const old = this.#serving?.credentials.get(domainId(domain));
    const trust = this.#trust.get(domain);
    const [outcome] = await Promise.allSettled([load(domain)]);
    if (this.#watcher && !this.#watcher.isAtRest(domain)) {
      if (trust) this.#trust.set(domain, trust);
      return old;
    }
    if (outcome.status === "rejected") throw outcome.reason;
    const { certFile, acme } = domain;
    if (certFile && !acme && old && outcome.value && this.#warnings.isCutShort(outcome.value.chain, old.chain)) {
      const advice = "if it is complete, run: redoubt reload --certs";
      throw new SettingsError(certFile.at, `${certFile.path} has lost an intermediate certificate; ${advice}`);
    }
    return outcome.value;
  }

  async #certificateFor({ acme, pattern, certFile, keyFile }: Domain): Promise<Certificate | undefined> {
    const { hasStore } = this.#keymgr;
    if (acme) return hasStore ? this.#keymgr.ask("loadManaged", { name: pattern }) : undefined;
    if (certFile && keyFile) return this.#files.load(certFile, keyFile);
    return this.#keymgr.ask("loadSelfSigned", { names: namesFor(pattern), keep: hasStore });
  }
}

/** A certificate can say "*." at the start of a name, and no other glob. */
function namesFor(pattern: string): string[] {
  return LOCAL_NAMES.includes(pattern) || /[*?[]/.test(pattern.replace(/^\*\./, "")) ? LOCAL_NAMES : [pattern];
}

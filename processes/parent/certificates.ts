import { X509Certificate } from "node:crypto";
import { closeSync } from "node:fs";
import { messageOf } from "../../base/errors.ts";
import { log } from "../../base/log.ts";
import type { Certificate, Credentials } from "../../ipc/messages.ts";
import type { Plan } from "../../sandbox/plan.ts";
import { quoted, SettingsError } from "../../settings/errors.ts";
import type { Domain, LocatedPath, Settings } from "../../settings/model.ts";
import { acmeNames, domainId, keyStoreOf, tlsDomains } from "../../settings/queries.ts";
import { Acme, type AcmeSetup } from "./acme.ts";
import { ChainWarnings } from "./chain-warnings.ts";
import { readCertificates, readClientTrust } from "./client-trust.ts";
import type { Generation } from "./generation.ts";
import type { Keymgr } from "./keymgr.ts";
import { openToRead } from "./operator-files.ts";

const LOCAL_NAMES = ["localhost", "127.0.0.1", "::1"];

/** Has keymgr load each domain's key, has certificates ordered, and brings the public parts to the workers. */
export class Certificates {
  readonly #keymgr: Keymgr;
  readonly #acme: Acme;
  readonly #acmeSetups = new WeakMap<Settings, AcmeSetup>();
  /** Each domain's client CAs and CRLs as last read, to install with a certificate that is issued later. */
  readonly #trust = new WeakMap<Domain, Partial<Credentials>>();
  readonly #issued = new Set<string>();
  #serving?: Generation;

  /** `schedule` is to make the change at a moment when no other is under way. */
  constructor(keymgr: Keymgr, schedule: (change: () => Promise<void>) => void) {
    this.#keymgr = keymgr;
    this.#acme = new Acme(keymgr);
    keymgr.onIssued = (name) => {
      this.#issued.add(name);
      schedule(() => this.#installIssued());
    };
  }

  /** Credentials by domain id. Rejects if any domain's cannot be had, unless they are yet to be ordered. */
  async load(settings: Settings, acmePlan: Plan | undefined): Promise<Map<string, Credentials>> {
    if (acmePlan) await this.#loadAcme(settings, acmePlan);
    const credentials = new Map<string, Credentials>();
    const warnings = new ChainWarnings();
    for (const domain of tlsDomains(settings)) await this.#loadInto(credentials, domain, warnings);
    return credentials;
  }

  /** Reads every domain's files again. One that fails keeps what it has. Resolves with the errors. */
  async refresh(generation: Generation): Promise<string[]> {
    const { settings } = generation;
    const fresh = new Map<string, Credentials>();
    const warnings = new ChainWarnings();
    const failures: string[] = [];
    const logFailure = (consequence: string) => (error: unknown) => {
      const message = `${consequence}: ${messageOf(error)}`;
      failures.push(message);
      log.error(message);
    };
    const acmePlan = this.#acmeSetups.get(settings)?.plan;
    if (acmePlan) await this.#loadAcme(settings, acmePlan).catch(logFailure("acme keeps what it had"));
    for (const domain of tlsDomains(settings)) {
      await this.#loadInto(fresh, domain, warnings).catch(
        logFailure(`domain ${quoted(domain.pattern)} keeps its old certificate`),
      );
    }
    await generation.install(fresh);
    this.commit(generation);
    return failures;
  }

  /** Tells keymgr which generation serves now, so that it forgets all other keys, and orders what is missing. */
  commit(generation: Generation): void {
    const { settings } = generation;
    this.#serving = generation;
    this.#retainKeys(generation);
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
    return this.#acme.stop();
  }

  #retainKeys({ credentials }: Generation): void {
    this.#keymgr.tell("retainKeys", { keys: [...credentials.values()].map(({ key }) => key) });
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
      if (certificate) fresh.set(domainId(domain), { ...certificate, ...this.#trust.get(domain) });
    }
    await generation.install(fresh);
    this.#retainKeys(generation);
    for (const name of new Set(domains.filter((domain) => fresh.has(domainId(domain))).map(({ pattern }) => pattern))) {
      log.info(`serving the new certificate of ${name}`, { domain: name });
    }
  }

  async #loadAcme(settings: Settings, plan: Plan): Promise<void> {
    const { ca, externalAccount } = settings.acme;
    const trusted = ca && readCertificates(ca);
    if (externalAccount) {
      const { keyId, secretFile } = externalAccount;
      const loading = this.#keymgr.ask("loadExternalAccount", { keyId, file: secretFile.path }, openToRead(secretFile));
      await withLocation(secretFile, loading);
    }
    this.#acmeSetups.set(settings, { plan, config: { names: acmeNames(settings), settings: settings.acme, trusted } });
  }

  async #loadInto(credentials: Map<string, Credentials>, domain: Domain, warnings: ChainWarnings): Promise<void> {
    const trust = domain.clientVerify ? readClientTrust(domain.clientVerify) : {};
    this.#trust.set(domain, trust);
    const certificate = await this.#certificateFor(domain);
    if (!certificate) return;
    const expiry = new X509Certificate(certificate.chain).validToDate;
    if (expiry.getTime() < Date.now())
      log.warn(`the certificate of ${quoted(domain.pattern)} expired at ${expiry.toISOString()}`);
    if (domain.certFile && !domain.acme) warnings.check(domain.certFile, domain.pattern, certificate.chain);
    credentials.set(domainId(domain), { ...certificate, ...trust });
  }

  async #certificateFor({ acme, pattern, certFile, keyFile }: Domain): Promise<Certificate | undefined> {
    const { hasStore } = this.#keymgr;
    if (acme) return hasStore ? this.#keymgr.ask("loadManaged", { name: pattern }) : undefined;
    if (certFile && keyFile) return this.#loadPair(certFile, keyFile);
    return this.#keymgr.ask("loadSelfSigned", { names: namesFor(pattern), keep: hasStore });
  }

  /** The parent opens both files, so that keymgr needs no access of its own, but it reads neither. */
  #loadPair(certFile: LocatedPath, keyFile: LocatedPath): Promise<Certificate> {
    const certFd = openToRead(certFile);
    let keyFd: number;
    try {
      keyFd = openToRead(keyFile);
    } catch (error) {
      closeSync(certFd);
      throw error;
    }
    const names = { certFile: certFile.path, keyFile: keyFile.path };
    return withLocation(certFile, this.#keymgr.ask("loadPair", names, certFd, keyFd));
  }
}

/** Puts the line that names the file in front of keymgr's error about it. */
function withLocation<T>({ at }: LocatedPath, answer: Promise<T>): Promise<T> {
  return answer.catch((error) => Promise.reject(new SettingsError(at, messageOf(error))));
}

/** A certificate can say "*." at the start of a name, and no other glob. */
function namesFor(pattern: string): string[] {
  return LOCAL_NAMES.includes(pattern) || /[*?[]/.test(pattern.replace(/^\*\./, "")) ? LOCAL_NAMES : [pattern];
}

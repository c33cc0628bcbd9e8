import { X509Certificate } from "node:crypto";
import { closeSync } from "node:fs";
import { messageOf } from "../../ipc/errors.ts";
import { log } from "../../ipc/log.ts";
import type { Certificate, Credentials } from "../../ipc/messages.ts";
import type { Plan } from "../../sandbox/plan.ts";
import { quoted, SettingsError } from "../../settings/errors.ts";
import type { Domain, LocatedPath, Settings } from "../../settings/model.ts";
import { domainId, tlsDomains } from "../../settings/queries.ts";
import { readClientTrust } from "./client-trust.ts";
import type { Generation } from "./generation.ts";
import type { Keymgr } from "./keymgr.ts";
import { openToRead } from "./operator-files.ts";

const LOCAL_NAMES = ["localhost", "127.0.0.1", "::1"];

/** Has keymgr load each domain's key, and brings the public parts to the workers. */
export class Certificates {
  readonly #keymgr: Keymgr;

  constructor(keymgr: Keymgr, _schedule?: (change: () => Promise<void>) => void) {
    this.#keymgr = keymgr;
  }

  /** Credentials by domain id. Rejects if any domain's cannot be had. */
  async load(settings: Settings, _acmePlan?: Plan): Promise<Map<string, Credentials>> {
    const credentials = new Map<string, Credentials>();
    for (const domain of tlsDomains(settings)) credentials.set(domainId(domain), await this.#loadFor(domain));
    return credentials;
  }

  /** Reads every domain's files again. One that fails keeps what it has. Resolves with the number that failed. */
  async refresh(generation: Generation): Promise<number> {
    const fresh = new Map<string, Credentials>();
    const domains = tlsDomains(generation.settings);
    for (const domain of domains) {
      try {
        fresh.set(domainId(domain), await this.#loadFor(domain));
      } catch (error) {
        log.error(`domain ${quoted(domain.pattern)} keeps its old certificate: ${messageOf(error)}`);
      }
    }
    await generation.install(fresh);
    this.commit(generation);
    return domains.length - fresh.size;
  }

  /** Tells keymgr which generation serves now. It forgets all other keys. */
  commit(generation: Generation): void {
    this.#keymgr.tell("retainKeys", { keys: [...generation.credentials.values()].map(({ key }) => key) });
    this.#keymgr.tell("rotateTickets", { interval: generation.settings.tls.ticketRotation });
  }

  async stop(): Promise<void> {}

  async #loadFor(domain: Domain): Promise<Credentials> {
    const trust = domain.clientVerify && readClientTrust(domain.clientVerify);
    const certificate =
      domain.certFile && domain.keyFile
        ? await this.#loadPair(domain.certFile, domain.keyFile)
        : await this.#keymgr.ask("loadSelfSigned", { names: namesFor(domain.pattern), keep: this.#keymgr.hasStore });
    const expiry = new X509Certificate(certificate.chain).validToDate;
    if (expiry.getTime() < Date.now())
      log.warn(`the certificate of ${quoted(domain.pattern)} expired at ${expiry.toISOString()}`);
    return { ...certificate, ...trust };
  }

  /** The parent opens both files, so that keymgr needs no access of its own, but it reads neither. */
  async #loadPair(certFile: LocatedPath, keyFile: LocatedPath): Promise<Certificate> {
    const certFd = openToRead(certFile);
    let keyFd: number;
    try {
      keyFd = openToRead(keyFile);
    } catch (error) {
      closeSync(certFd);
      throw error;
    }
    try {
      return await this.#keymgr.ask("loadPair", { certFile: certFile.path, keyFile: keyFile.path }, certFd, keyFd);
    } catch (error) {
      throw new SettingsError(certFile.at, messageOf(error));
    }
  }
}

/** A certificate can say "*." at the start of a name, and no other glob. */
function namesFor(pattern: string): string[] {
  return LOCAL_NAMES.includes(pattern) || /[*?[]/.test(pattern.replace(/^\*\./, "")) ? LOCAL_NAMES : [pattern];
}

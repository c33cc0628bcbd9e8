import type { SecureContext } from "node:tls";
import { messageOf } from "../../../../base/errors.ts";
import { log, ThrottledLog } from "../../../../base/log.ts";
import { Slot } from "../../../../ipc/counters.ts";
import { native } from "../../../../native/index.ts";
import { quoted } from "../../../../settings/errors.ts";
import type { Domain, TlsSettings } from "../../../../settings/model.ts";
import { domainId } from "../../../../settings/queries.ts";
import { counters } from "../../core/counters.ts";
import type { Connection, Protocol, ProtocolFactory } from "../connection/connection.ts";
import { CHALLENGE_PROTOCOL, challengeIdentity } from "./challenges.ts";
import { offeredProtocolsOf, serverNameOf } from "./client-hello.ts";
import { covers, createContext, type DomainContexts, type Identity } from "./contexts.ts";
import type { KeymgrLink, SigningJob } from "./keymgr-link.ts";

const MAX_HOST_NAME = 253;
/** How long a draining worker waits for a client that has not sent its ClientHello. */
const RETIREMENT_GRACE = 2000;
const NO_SIGNATURE = new Uint8Array();

export interface DomainLookup {
  find(serverName: string): Domain | undefined;
  /** For a client that sends no server name. */
  fallback(connection: Connection): Domain | undefined;
}

export interface TlsSetup {
  settings: TlsSettings;
  domains: DomainLookup;
  contexts: DomainContexts;
  keymgr: KeymgrLink;
  /** By ALPN name, most preferred first. */
  protocols: Record<string, (connection: Connection) => void>;
  /** For a client that offers none of them. */
  byDefault(connection: Connection): void;
}

const unknownNames = new ThrottledLog("server names");
const failures = new ThrottledLog("failed handshakes", log.info);
const signingFailures = new ThrottledLog("signatures");

export class TlsProtocolFactory implements ProtocolFactory {
  /** Has no certificate; a domain's own context replaces it once the hello has been read. */
  readonly context: SecureContext;
  readonly #setup: TlsSetup;

  constructor(setup: TlsSetup) {
    this.#setup = setup;
    this.context = createContext(setup.settings);
  }

  start(connection: Connection): void {
    connection.protocol = new Handshake(connection, this.#setup);
    connection.expireIn(this.#setup.settings.handshakeTimeout);
  }
}

export class Handshake implements Protocol {
  readonly #connection: Connection;
  readonly #setup: TlsSetup;
  #identity?: Identity;
  #protocol?: string;
  #job?: SigningJob;
  #wasSigned = false;
  #isUnderWay = false;

  constructor(connection: Connection, setup: TlsSetup) {
    this.#connection = connection;
    this.#setup = setup;
  }

  helloReceived(): void {
    const { id } = this.#connection;
    const serverName = serverNameOf(id)?.slice(0, MAX_HOST_NAME + 1);
    this.#isUnderWay = true;
    const offered = offeredProtocolsOf(id);
    if (offered.length === 1 && offered[0] === CHALLENGE_PROTOCOL) this.#answerValidator(serverName ?? "");
    else this.#answerClient(serverName, offered);
  }

  async #answerValidator(serverName: string): Promise<void> {
    this.#protocol = CHALLENGE_PROTOCOL;
    const { settings, keymgr } = this.#setup;
    this.#identity = await challengeIdentity(serverName, settings, keymgr).catch((error) => {
      failures.write(`cannot answer a tls-alpn-01 challenge: ${messageOf(error)}`);
      return undefined;
    });
    if (!this.#connection.isOpen) return;
    native.pump.answerHello(this.#connection.id, this.#identity?.context, CHALLENGE_PROTOCOL);
    if (!this.#identity) unknownNames.write(`refused a handshake for ${quoted(serverName)}: no challenge is pending`);
  }

  #answerClient(serverName: string | undefined, offered: string[]): void {
    const { id } = this.#connection;
    const { domains, contexts, settings, protocols } = this.#setup;
    const domain = serverName === undefined ? domains.fallback(this.#connection) : domains.find(serverName);
    this.#protocol = Object.keys(protocols).find((name) => offered.includes(name));
    this.#identity = domain && contexts.identityOf(domain, settings);
    if (domain && this.#identity) this.#connection.tls = { serverName, domainId: domainId(domain) };
    native.pump.answerHello(id, this.#identity?.context, this.#protocol ?? "");

    if (!this.#identity) {
      const reason = domain ? "it has no certificate yet" : "no domain matches";
      unknownNames.write(`refused a handshake for ${quoted(serverName ?? "")}: ${reason}`);
    } else if (serverName && serverName !== domain?.pattern && !covers(this.#identity, serverName)) {
      const name = quoted(serverName);
      unknownNames.write(`answered ${name} with the certificate of domain ${domain?.pattern}, which does not cover it`);
    }
  }

  signatureNeeded(): void {
    const connection = this.#connection;
    const { digest, pss, message } = native.pump.signingRequest(connection.id);
    const askedAt = performance.now();
    this.#wasSigned = true;
    this.#job = {
      request: { key: this.#identity?.key ?? "", digest, pss, message: btoa(message) },
      done: (outcome) => {
        this.#job = undefined;
        counters.add(Slot.signatures);
        counters.add(Slot.signingSeconds, (performance.now() - askedAt) / 1000);
        if (outcome instanceof Error) signingFailures.write(`a handshake failed: ${outcome.message}`);
        if (connection.isOpen)
          native.pump.answerSigning(connection.id, outcome instanceof Error ? NO_SIGNATURE : outcome);
      },
    };
    this.#setup.keymgr.submit(this.#job);
  }

  secured(): void {
    this.#isUnderWay = false;
    counters.add(this.#wasSigned ? Slot.handshakes : Slot.resumedHandshakes);
    // A tls-alpn-01 handshake verifies no client, so the connection must carry no requests.
    if (this.#protocol === CHALLENGE_PROTOCOL) this.#connection.end();
    else (this.#setup.protocols[this.#protocol ?? ""] ?? this.#setup.byDefault)(this.#connection);
  }

  expired(): void {
    if (this.#job) signingFailures.write("a handshake timed out waiting for keymgr");
    this.#connection.destroy();
  }

  retire(): void {
    if (!this.#identity) this.#connection.expireIn(RETIREMENT_GRACE);
  }

  closed(): void {
    if (this.#isUnderWay) counters.add(Slot.failedHandshakes);
    if (this.#job) this.#setup.keymgr.withdraw(this.#job);
    const reason = native.pump.handshakeFailure(this.#connection.id);
    if (reason)
      failures.write(`a handshake with ${this.#connection.remote?.address ?? "a local client"} failed: ${reason}`);
  }

  // The pump reports none of these until the handshake is over.
  received(): void {}
  peerEnded(): void {}
  drained(): void {}
}

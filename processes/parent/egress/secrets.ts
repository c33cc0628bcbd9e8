// The parent's part in the secrets of one app, or of the workers. It opens their files, and never reads them.
import { randomBytes } from "node:crypto";
import { closeSync, writeSync } from "node:fs";
import { basename, resolve } from "node:path";
import { messageOf } from "../../../base/errors.ts";
import { log } from "../../../base/log.ts";
import { isWithin, realPathOf } from "../../../base/paths.ts";
import type { Channel } from "../../../ipc/channel.ts";
import type { SecretsConfig } from "../../../ipc/secrets.ts";
import { native } from "../../../native/index.ts";
import { TRUST_DESCRIPTOR } from "../../../native/preload/descriptors.ts";
import type { Program } from "../../../sandbox/launch.ts";
import type { Plan } from "../../../sandbox/plan.ts";
import type { HeldSecrets } from "../../../sandbox/policy.ts";
import { Secrets } from "../../../sandbox/secrets.ts";
import { asUser } from "../../../sandbox/users.ts";
import { noticeAt, quoted, SettingsError } from "../../../settings/errors.ts";
import type { Secret } from "../../../settings/model.ts";
import { openToRead, readPublicFile } from "../operator-files.ts";

const PLACEHOLDER_BYTES = 18;
/** Room for a key and a certificate. */
const AUTHORITY_BYTES = 4096;
const CERTIFICATES = /-----BEGIN CERTIFICATE-----[\sA-Za-z\d+/=]+-----END CERTIFICATE-----/g;
/** What is in here was put there for this server. */
const MOUNTED_SECRETS = "/run/secrets";
/** A key that stands where its file's name belongs. */
const KEY_LIKE_NAME = /^(?=.*\d)(?=.*[a-z])[\w-]{24,}$/;

export type Launchable = Pick<Program, "descriptors" | "environment">;

export class EgressSecrets {
  readonly #held: HeldSecrets;
  readonly #plan: Plan;
  readonly #config: SecretsConfig;
  /** Where each egress process finds its predecessor's CA. */
  #authority?: number;
  /** Set once an egress process has had every value. */
  #certificate?: string;

  constructor(held: HeldSecrets, plan: Plan) {
    this.#held = held;
    this.#plan = plan;
    const secrets = held.entries.map(({ name, hosts }) => ({
      name,
      hosts,
      placeholder: `redoubt_secret_${randomBytes(PLACEHOLDER_BYTES).toString("hex")}`,
    }));
    this.#config = { secrets, headers: held.headers, plainPeers: held.plainPeers, trusted: held.trusted };
  }

  /** A first process must get every value. A successor goes on without one, so that other connections still work. */
  async brief(egress: Channel): Promise<void> {
    this.#authority ??= native.createSharedMemory("egress CA", AUTHORITY_BYTES);
    const certificate = await egress.ask("secretsConfig", this.#config, native.duplicate(this.#authority));
    const failures = await this.send(egress);
    if (failures.length > 0 && !this.#certificate) throw new Error(failures.join("; "));
    for (const failure of failures)
      log.error(`${failure}; requests that need it fail until it is mended and SIGUSR1 is sent`);
    this.#certificate = certificate;
  }

  /** Has egress read each file. Resolves with the complaints about those that it could not use. */
  async send(egress: Channel): Promise<string[]> {
    const failures: string[] = [];
    for (const secret of this.#held.entries) {
      const { name, path, at } = secret;
      try {
        await egress.ask("secretFile", { name }, openSecretFile(secret, this.#plan));
      } catch (error) {
        const problem = `secret ${name}: cannot use ${quoted(path)}: ${messageOf(error)}`;
        failures.push(error instanceof SettingsError ? error.message : noticeAt(at, problem));
      }
    }
    return failures;
  }

  withPlaceholders<P extends Launchable>(program: P): P {
    const variables = this.#config.secrets.map(({ name, placeholder }) => [name, placeholder]);
    for (const { name, at } of this.#held.entries.filter(({ name }) => program.environment[name])) {
      log.warn(noticeAt(at, `${name} is also set as a plain variable, which the secret overrides; remove that copy`));
    }
    return { ...program, environment: { ...program.environment, ...Object.fromEntries(variables) } };
  }

  /** Has `spawn` start a program that trusts the CA, beside any that it names itself. */
  trusting<P extends Launchable, C>(program: P, spawn: (program: P) => C): C {
    if (!this.#certificate) throw new Error("its egress process has not read its secrets yet");
    const bundle = [this.#certificate, ...this.#certificatesIn(program.environment.NODE_EXTRA_CA_CERTS), ""].join("\n");
    const file = native.createSharedMemory("trusted CAs", bundle.length);
    try {
      writeSync(file, bundle, 0, "latin1");
      return spawn({
        ...program,
        environment: { ...program.environment, NODE_EXTRA_CA_CERTS: `/proc/self/fd/${TRUST_DESCRIPTOR}` },
        descriptors: new Map(program.descriptors).set(TRUST_DESCRIPTOR, file),
      });
    } finally {
      closeSync(file);
    }
  }

  close(): void {
    if (this.#authority !== undefined) closeSync(this.#authority);
    this.#authority = undefined;
  }

  /** An app may be able to choose the path, so it gets nothing but certificates from it. */
  #certificatesIn(named: string | undefined): string[] {
    if (!named) return [];
    const { policy, directory } = this.#plan;
    const path = policy.runtime ? resolve(directory, named) : resolve(named);
    try {
      const real = realPathOf(path);
      if (new Secrets([], policy.secrets).hides(real, real)) throw new Error(`${quoted(path)} is a key or a secret`);
      return readPublicFile({ path, at: "NODE_EXTRA_CA_CERTS" }).match(CERTIFICATES) ?? [];
    } catch (error) {
      log.warn(`ignoring extra certificates: ${messageOf(error)}`);
      return [];
    }
  }
}

/** Throws if a file is missing, as a fault of the configuration. */
export function checkSecretFiles(plan: Plan): void {
  for (const secret of plan.policy.heldSecrets?.entries ?? []) closeSync(openSecretFile(secret, plan));
}

function openSecretFile({ name, path, at }: Secret, { policy, user }: Plan): number {
  const isFromFront = policy.heldSecrets?.isFromFront;
  const open = (): number => openToRead({ path, at: `secret ${name}` });
  try {
    // A front that has been broken into must not get a minion's root to send it any file.
    return isFromFront && !isWithin(realPathOf(path), realPathOf(MOUNTED_SECRETS)) ? asUser(user, open) : open();
  } catch (error) {
    const problem = messageOf(error);
    if (isFromFront) {
      const remedy = `put it in ${MOUNTED_SECRETS}, or let the workers' user read it`;
      throw new SettingsError(at, `${problem}; each minion needs its own copy of this file: ${remedy}`);
    }
    const shown = KEY_LIKE_NAME.test(basename(path)) ? problem.replace(basename(path), "…") : problem;
    throw new SettingsError(at, shown === problem ? problem : `${shown}; name a file that holds the value`);
  }
}

import { closeSync } from "node:fs";
import { messageOf } from "../../base/errors.ts";
import { contentStampOf } from "../../base/file-stamp.ts";
import type { Certificate } from "../../ipc/messages.ts";
import { SettingsError } from "../../settings/errors.ts";
import type { LocatedPath } from "../../settings/model.ts";
import type { Keymgr } from "./keymgr.ts";
import { openWithStats, statsOf } from "./operator-files.ts";

interface Loaded {
  stamp: string;
  /** The process that holds the key. */
  holder: number;
  loading: Promise<Certificate>;
  certificate?: Certificate;
}

/** Has keymgr load the pairs that certfile and certkey name, unless it already holds what is in their files. */
export class CertificateFiles {
  readonly #keymgr: Keymgr;
  readonly #loaded = new Map<string, Loaded>();

  constructor(keymgr: Keymgr) {
    this.#keymgr = keymgr;
  }

  load(certFile: LocatedPath, keyFile: LocatedPath): Promise<Certificate> {
    const id = `${certFile.path}\0${keyFile.path}`;
    const holder = this.#keymgr.starts;
    const known = this.#loaded.get(id);
    if (known?.holder === holder && known.stamp === contentStampOf([statsOf(certFile.path), statsOf(keyFile.path)]))
      return withLocation(certFile, known.loading);

    const { loading, stamp } = this.#send(certFile, keyFile);
    if (stamp) {
      const loaded: Loaded = { stamp, holder, loading };
      this.#loaded.set(id, loaded);
      loading.then(
        (certificate) => Object.assign(loaded, { certificate }),
        () => this.#loaded.delete(id),
      );
    }
    return withLocation(certFile, loading);
  }

  /** Takes the keys that keymgr has been told to keep. */
  retain(keys: ReadonlySet<string>): void {
    for (const [id, { certificate }] of this.#loaded) {
      if (!certificate || !keys.has(certificate.key)) this.#loaded.delete(id);
    }
  }

  /** The parent opens both files, so that keymgr needs no access of its own, but it reads neither. */
  #send(certFile: LocatedPath, keyFile: LocatedPath): { loading: Promise<Certificate>; stamp?: string } {
    const cert = openWithStats(certFile);
    try {
      const key = openWithStats(keyFile);
      const names = { certFile: certFile.path, keyFile: keyFile.path };
      const loading = this.#keymgr.ask("loadPair", names, cert.fd, key.fd);
      return { loading, stamp: contentStampOf([cert.stats, key.stats]) };
    } catch (error) {
      closeSync(cert.fd);
      throw error;
    }
  }
}

/** Puts the line that names the file in front of keymgr's error about it. */
export function withLocation<T>({ at }: LocatedPath, answer: Promise<T>): Promise<T> {
  return answer.catch((error) => Promise.reject(new SettingsError(at, messageOf(error))));
}

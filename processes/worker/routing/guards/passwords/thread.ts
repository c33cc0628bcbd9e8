// The thread that checks passwords against hashes.
import { hash as digestOf, timingSafeEqual } from "node:crypto";
import { parentPort } from "node:worker_threads";
import apacheMd5 from "apache-md5";
import { hashSync } from "bcryptjs";
import desCrypt from "unix-crypt-td-js";
import { encrypt as shaCrypt } from "unixcrypt";
import { formOf, type HashForm } from "../../../../../settings/htpasswd.ts";

/** Each hashes a password with the salt and the cost of a stored hash. */
const HASHERS: Record<HashForm, (password: Buffer, stored: string) => string> = {
  bcrypt: (password, stored) => hashSync(password.toString(), stored),
  md5: (password, stored) => apacheMd5(password.toString("latin1"), stored),
  sha2(password: Buffer, stored: string): string {
    const setting = stored.slice(0, stored.lastIndexOf("$"));
    // The library leaves out a number of rounds that is the default.
    return shaCrypt(password.toString(), setting).replace(/^.*(?=\$)/, () => setting);
  },
  sha1: (password) => `{SHA}${digestOf("sha1", password, "base64")}`,
  des: (password, stored) => desCrypt([...password], stored.slice(0, 2)),
};

parentPort?.on("message", ({ password, hash }: { password: string; hash: string }) => {
  const computed = HASHERS[formOf(hash) as HashForm](Buffer.from(password, "latin1"), hash);
  parentPort?.postMessage(timingSafeEqual(digestOf("sha256", computed, "buffer"), digestOf("sha256", hash, "buffer")));
});

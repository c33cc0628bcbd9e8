// The password files that Apache's htpasswd writes.
import { quoted, SettingsError } from "./errors.ts";

export const HASH_FORMS = {
  bcrypt: /^\$2[aby]\$(?:0[4-9]|[12]\d|3[01])\$[./A-Za-z\d]{53}$/,
  md5: /^\$(?:apr)?1\$[^$]{0,8}\$[./A-Za-z\d]{22}$/,
  sha2: /^\$(?=5.*\$.{43}$|6.*\$.{86}$)[56]\$(?:rounds=[1-9]\d{3,8}\$)?[./A-Za-z\d]{1,16}\$[./A-Za-z\d]+$/,
  sha1: /^\{SHA\}[+/A-Za-z\d]{27}=$/,
  des: /^[./A-Za-z\d]{13}$/,
} as const;
export type HashForm = keyof typeof HASH_FORMS;

export interface PasswordEntry {
  /** Its bytes, as Latin-1. */
  user: string;
  hash: string;
  /** Counted from 0. */
  line: number;
}

export function formOf(hash: string): HashForm | undefined {
  return (Object.keys(HASH_FORMS) as HashForm[]).find((form) => HASH_FORMS[form].test(hash));
}

/** Takes the file as Latin-1. A line may be a password, so no error repeats more of one than its user. */
export function parseHtpasswd(text: string, file: string): PasswordEntry[] {
  const entries = new Map<string, PasswordEntry>();
  for (const [line, written] of text.split(/\r*\n|\r/).entries()) {
    const content = written.replace(/^(?:\xef\xbb\xbf)?[ \t]*/, "").trimEnd();
    if (content === "" || content.startsWith("#")) continue;
    const at = `${file}:${line + 1}`;
    // A third field is a comment.
    const [user, hash] = content.split(":");
    if (!user || hash === undefined) throw new SettingsError(at, "this line is not USER:HASH");
    const name = quoted(Buffer.from(user, "latin1").toString());
    const twin = entries.get(user);
    if (twin) throw new SettingsError(at, `the user ${name} is already on line ${twin.line + 1}`);
    if (!formOf(hash)) {
      throw new SettingsError(
        at,
        `${name} has a password in plain text, or an unknown hash; set it with redoubt passwd`,
      );
    }
    entries.set(user, { user, hash, line });
  }
  return [...entries.values()];
}

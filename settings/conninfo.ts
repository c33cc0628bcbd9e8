// libpq's connection strings, as far as is needed to keep their passwords out of sight.

const HIDDEN = "********";
const URI = /^postgres(?:ql)?:\/\//;
const PAIR = /(\w+)\s*=\s*('(?:[^'\\]|\\.)*'|(?!')(?:[^\s\\]|\\.)*)\s*/gsy;
const SECRET = /password|secret|_key$/i;

export function isConninfo(text: string): boolean {
  return URI.test(text) || text.replace(PAIR, "") === "";
}

export function withoutPasswords(conninfo: string): string {
  if (!URI.test(conninfo)) {
    return conninfo.replace(PAIR, (pair, key: string) => (SECRET.test(key) ? `${key}=${HIDDEN} ` : pair)).trim();
  }
  // Either kind of password may hold an "@" or a "?" that should have been escaped, so this errs towards hiding more.
  const [, start = conninfo, parameter] = /^(.*?)([?&]\w*(?:password|secret|_key)=)/is.exec(conninfo) ?? [];
  return start.replace(/^(\w+:\/\/[^:]*:).*@/s, `$1${HIDDEN}@`) + (parameter ? parameter + HIDDEN : "");
}

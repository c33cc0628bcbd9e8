// Certificates and keys as the openssl command writes them.
import { execFileSync, spawnSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { makeDirectory } from "./server.ts";

export const PASSPHRASE = "open sesame";

const SETUP = `
  key() { openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out "$1.key"; }
  # issue NAME ISSUER EXTENSIONS [OPTION...]: NAME.crt, for NAME.key, which is made if it is missing.
  issue() {
    local name=$1 issuer=$2 extensions=$3; shift 3
    [ -f "$name.key" ] || key "$name"
    openssl req -new -key "$name.key" -subj "/CN=$name" -out "$name.csr"
    openssl x509 -req -in "$name.csr" -CA "$issuer.crt" -CAkey "$issuer.key" -days 30 -out "$name.crt" \\
      -extfile <(printf '%b\\n' "$extensions") "$@"
  }
  root() { key "$1"; openssl req -x509 -key "$1.key" -subj "/CN=$1" -days 30 -out "$1.crt"; }
  # ca ISSUER OPTION...: openssl ca, which alone can revoke and back-date.
  ca() {
    local issuer=$1; shift
    touch "$issuer.index"
    printf '[ca]\\ndefault_ca=c\\n[c]\\ndatabase=%s\\nnew_certs_dir=.\\nrand_serial=yes\\nunique_subject=no\\ndefault_md=sha256\\npolicy=p\\n[p]\\nCN=supplied\\n' "$issuer.index" > ca.cnf
    openssl ca -batch -config ca.cnf -cert "$issuer.crt" -keyfile "$issuer.key" "$@"
  }
  p7() { openssl crl2pkcs7 -nocrl -certfile <(cat $1) "\${@:2}"; }
  CA='basicConstraints=critical,CA:true\\nkeyUsage=keyCertSign,cRLSign'
  SERVER='subjectAltName=DNS:*.forms.test,DNS:localhost,IP:127.0.0.1'
  PASS='pass:${PASSPHRASE}'
`;

/** A directory with root > upper > lower > leaf, each as NAME.crt and NAME.key. */
export class OpensslDirectory {
  directory = makeDirectory();

  constructor() {
    this.run(`root root; issue upper root "$CA"; issue lower upper "$CA"; issue leaf lower "$SERVER"
      cat leaf.crt lower.crt upper.crt > chain.crt`);
  }

  /** Returns the standard output of a bash script, which may use the functions and variables above. */
  run(script) {
    return execFileSync("bash", ["-eo", "pipefail", "-c", SETUP + script], { cwd: this.directory, stdio: "pipe" });
  }

  read(name) {
    return readFileSync(join(this.directory, name));
  }
}

/** Runs the command that ends a message, as a person would paste it, and types the passphrase if asked. */
export function runAdvice(message, cwd) {
  const command = /this command makes[^:]*: (.*)$/.exec(message)?.[1];
  if (!command) throw new Error(`there is no command in: ${message}`);
  // Without a terminal, the passphrase is read from standard input.
  const { status, stderr } = spawnSync("setsid", ["-w", "sh", "-c", command], { cwd, input: `${PASSPHRASE}\n` });
  if (status !== 0) throw new Error(`${command} failed: ${stderr}`);
}

// certfile and certkey, in the forms in which people have them. A form is two scripts, which print the two files.
import assert from "node:assert/strict";
import { existsSync, readdirSync, readFileSync, rmSync, statSync } from "node:fs";
import { before, describe, test } from "node:test";
import { holdsPrivateKey } from "../../cli/build/private-keys.ts";
import { servedChain } from "../support/acme.ts";
import { makeCertificate } from "../support/certificates.ts";
import { curl } from "../support/client.ts";
import { OpensslDirectory, runAdvice } from "../support/openssl.ts";
import { needs, needsRoot } from "../support/prerequisites.ts";
import { makeDirectory, runCommand, site, startServer, suiteScope } from "../support/server.ts";

const WARN = 40;
const CHAIN = "cat chain.crt";
const KEY = "cat leaf.key";
const RSA_CHAIN = "cat rsa.crt lower.crt upper.crt";
const P12 = 'openssl pkcs12 -export -in chain.crt -inkey leaf.key -passout "$PASS"';
const BAGS = `${P12} | openssl pkcs12 -passin "$PASS" -nodes`;
const ENCRYPTED = 'openssl pkey -in leaf.key -aes256 -passout "$PASS"';
const sshKey = (name) => `install -m 600 ${name}.key ssh; ssh-keygen -q -p -N '' -f ssh >&2; cat ssh`;
const both = (filter) => [`${CHAIN} | ${filter}`, `${KEY} | ${filter}`];
const newPair = (name, options) => [
  `openssl genpkey ${options} -out ${name}.key; issue ${name} lower "$SERVER"; cat ${name}.crt lower.crt upper.crt`,
  `cat ${name}.key`,
];
const dated = (name, issuer, extensions, from, to) =>
  `ca ${issuer} -in ${name}.csr -extfile <(printf '%b\\n' "${extensions}") -startdate ${from}0101000000Z -enddate ${to}0101000000Z -notext`;

const SERVED = {
  plain: [CHAIN],
  reversed: ["cat upper.crt lower.crt leaf.crt"],
  shuffled: ["cat lower.crt leaf.crt upper.crt"],
  "issuers-reversed": ["cat leaf.crt upper.crt lower.crt"],
  duplicated: ["cat leaf.crt chain.crt lower.crt"],
  "with-root": ["cat chain.crt root.crt"],
  "root-first": ["cat root.crt upper.crt lower.crt leaf.crt"],
  "cross-signed": [
    'root other; openssl x509 -req -in upper.csr -CA other.crt -CAkey other.key -extfile <(printf "%b" "$CA") | cat chain.crt -',
  ],
  "expired-leaf-first": [`${dated("leaf", "lower", "$SERVER", 2020, 2021)}; ${CHAIN}`],
  der: ["for each in leaf lower upper; do openssl x509 -in $each.crt -outform DER; done"],
  "der-newline": ["for each in upper lower leaf; do openssl x509 -in $each.crt -outform DER; done; echo"],
  "pkcs7-pem": ["p7 chain.crt"],
  "pkcs7-der": ["p7 'root.crt upper.crt lower.crt leaf.crt' -outform DER"],
  "pkcs7-labelled-certificate": ["p7 chain.crt | sed s/PKCS7/CERTIFICATE/"],
  "pkcs7-after-leaf": ["cat leaf.crt; p7 'upper.crt lower.crt'"],
  "cms-ber": [
    "echo | openssl cms -sign -stream -signer leaf.crt -inkey leaf.key -certfile <(cat lower.crt upper.crt) -outform DER",
  ],
  trusted: ["for each in leaf lower upper; do openssl x509 -in $each.crt -trustout -addtrust serverAuth; done"],
  "trusted-issuers": ["cat leaf.crt; for each in lower upper; do openssl x509 -in $each.crt -trustout; done"],
  "old-label": [`${CHAIN} | sed 's/CERTIFICATE/X509 &/'`],
  "with-text": [
    "for each in leaf lower upper; do echo 0 ENCRYPTED; openssl x509 -in $each.crt -text; done",
    "echo NOT ENCRYPTED; openssl pkey -in leaf.key -text",
  ],
  "bag-attributes": [BAGS, BAGS],
  "key-first": [`${KEY} chain.crt`, `${KEY} chain.crt`],
  "with-request": ["cat leaf.csr chain.crt"],
  crlf: both("sed 's/$/\\r/'"),
  cr: both("tr '\\n' '\\r'"),
  bom: both("cat <(printf '\\xef\\xbb\\xbf') -"),
  "utf-16": both("sed 's/$/\\r/' | iconv -t UTF-16"),
  "utf-16be": both("iconv -t UTF-16BE"),
  indented: both("sed 's/^/    /'"),
  "one-line": both("tr '\\n' ' '"),
  "no-line-ends": both("tr -d '\\n'"),
  escaped: both("sed -z 's/\\n/\\\\n/g'"),
  "base64-of-pem": both("base64 -w0"),
  "bare-base64": ["p7 chain.crt | grep -v ^-", "grep -v ^- leaf.key"],
  sec1: [CHAIN, "openssl ecparam -name prime256v1; openssl ec -in leaf.key"],
  "sec1-der": [CHAIN, "openssl ec -in leaf.key -outform DER"],
  "pkcs8-der": [CHAIN, "openssl pkcs8 -topk8 -nocrypt -in leaf.key -outform DER"],
  "explicit-key": [CHAIN, "openssl ec -in leaf.key -param_enc explicit"],
  "two-keys": [CHAIN, "cat rsa.key leaf.key"],
  pkcs1: [RSA_CHAIN, "openssl rsa -in rsa.key -traditional"],
  "pkcs1-der": [RSA_CHAIN, "openssl rsa -in rsa.key -traditional -outform DER"],
  mislabelled: [RSA_CHAIN, "openssl rsa -in rsa.key -traditional | sed 's/RSA PRIV/PRIV/'"],
  p521: newPair("p521", "-algorithm EC -pkeyopt ec_paramgen_curve:P-521"),
};

const WARNED = {
  sha1: [
    /"sha1", whose SHA-1 or MD5 signature/,
    'cp leaf.key sha1.key; issue sha1 lower "$SERVER" -sha1; cat sha1.crt lower.crt',
  ],
  alone: [
    /is missing the intermediate certificate "lower".*append it from http:\/\/ca.test\/lower.crt$/,
    'cp leaf.key aia.key; issue aia lower "$SERVER\\nauthorityInfoAccess=caIssuers;URI:http://ca.test/lower.crt"; openssl x509 -in aia.crt -outform DER',
  ],
  gap: [
    /outside its chain, which are not served: "root"; the intermediate "upper" may be missing/,
    "cat leaf.crt lower.crt root.crt",
  ],
  "wrong-issuer": [/is missing the intermediate certificate "lower"/, "cat leaf.crt upper.crt"],
  "expired-issuer": [
    /has the CA certificate "lower", which is valid only from 2020/,
    `cat leaf.crt upper.crt; ${dated("lower", "upper", "$CA", 2020, 2021)}`,
  ],
  early: [/is not valid until 2090/, `${dated("leaf", "lower", "$SERVER", 2090, 2091)}; cat lower.crt`],
  client: [
    /lacks serverAuth/,
    'cp leaf.key eku.key; issue eku lower "$SERVER\\nextendedKeyUsage=clientAuth"; cat eku.crt lower.crt',
  ],
  "no-names": [
    /has no subjectAltName/,
    "cp leaf.key cn.key; issue cn lower keyUsage=digitalSignature; cat cn.crt lower.crt",
  ],
  "other-name": [
    /is for DNS:else.test, and does not cover other-name.forms.test/,
    "cp leaf.key else.key; issue else lower subjectAltName=DNS:else.test; cat else.crt lower.crt",
  ],
  explicit: [
    /spells out its key's curve/,
    ...newPair("explicit", "-algorithm EC -pkeyopt ec_paramgen_curve:P-256 -pkeyopt ec_param_enc:explicit"),
  ],
};

const REFUSED = {
  swapped: [/certfile and certkey are swapped/, KEY, CHAIN],
  "swapped in DER": [/are swapped/, "openssl pkey -in leaf.key -outform DER", "openssl x509 -in leaf.crt -outform DER"],
  "swapped and encrypted": [/are swapped/, ENCRYPTED, CHAIN],
  "the key in certfile alone": [/certkey names the wrong file/, `${KEY} chain.crt`, CHAIN],
  "the key twice": [/crt holds a private key, but no certificate/, KEY],
  "the certificate twice": [/key holds a certificate, but no private key/, CHAIN, CHAIN],
  "a request": [/holds a certificate request \(CSR\), but no certificate; name the certificate/, "cat leaf.csr"],
  "a request in DER": [/holds a certificate request/, "openssl req -in leaf.csr -outform DER"],
  "a request as the key": [/request \(CSR\), but no private key/, CHAIN, "cat leaf.csr"],
  "a public key": [/holds a public key, but no private key/, CHAIN, "openssl pkey -in leaf.key -pubout"],
  "a public key in DER": [/holds a public key, but no certificate/, "openssl pkey -in leaf.key -pubout -outform DER"],
  "an RSA public key in DER": [/holds a public key/, CHAIN, "openssl rsa -in rsa.key -RSAPublicKey_out -outform DER"],
  "an OpenSSH public key": [/holds a public key/, CHAIN, "ssh-keygen -y -f leaf.key"],
  "a CRL": [/holds a revocation list, but no certificate/, "ca root -gencrl -crldays 1"],
  parameters: [/key parameters, but no private key/, CHAIN, "openssl ecparam -name prime256v1"],
  "another key": [/does not match any certificate in .*, which is for DNS:\*.forms.test/, CHAIN, "cat rsa.key"],
  "the CA's key": [/is that of the CA "lower"; name the key of "leaf"/, CHAIN, "cat lower.key"],
  "only the issuers": [/has only CA certificates, such as "lower"/, "cat lower.crt upper.crt"],
  "an empty file": [/holds no PEM certificate, nor its DER form: it is empty/, "echo"],
  "an error page": [/it is HTML/, "echo '<html>404'"],
  "an archive": [/it is compressed/, "gzip < chain.crt"],
  "a Java keystore": [/is a Java keystore/, "printf '\\xfe\\xed\\xfe\\xed\\0\\0\\0\\2'"],
  "a PuTTY key": [/is in PuTTY's format/, CHAIN, "echo PuTTY-User-Key-File-3: ssh-rsa"],
  "half a chain": [/crt is cut short/, "head -n -3 chain.crt"],
  "half a key": [/key is cut short/, CHAIN, "head -n 2 leaf.key"],
  "half a DER certificate": [
    /starts like DER, but is cut short/,
    "openssl x509 -in leaf.crt -outform DER | head -c -9",
  ],
  "half a DER chain": [
    /crt is cut short/,
    "for each in leaf lower; do openssl x509 -in $each.crt -outform DER; done | head -c -9",
  ],
  "a lost line": [/holds a damaged certificate/, "sed 3d chain.crt"],
  "a key's lost line": [/holds a damaged private key/, CHAIN, "sed 3d leaf.key"],
  Ed25519: [/must be RSA .*, but is ED25519/, ...newPair("ed", "-algorithm ED25519")],
  "Ed25519 for OpenSSH": [
    /is an Ed25519 key for OpenSSH/,
    CHAIN,
    "ssh-keygen -q -t ed25519 -N '' -f ed-ssh; cat ed-ssh",
  ],
  "RSA-PSS": [/but is RSA-PSS of 2048 bits/, ...newPair("pss", "-algorithm RSA-PSS")],
  "RSA of 1024 bits": [/but is RSA of 1024 bits/, ...newPair("small", "-algorithm RSA -pkeyopt rsa_keygen_bits:1024")],
  secp256k1: [/but is secp256k1/, ...newPair("k1", "-algorithm EC -pkeyopt ec_paramgen_curve:secp256k1")],
};

const CONVERTED = {
  "PKCS #12": [/is a PKCS #12 archive/, P12, P12],
  "PKCS #12 with old ciphers": [/ -legacy /, `${P12} -legacy`, `${P12} -legacy`],
  "PKCS #12 beside a key": [/ -nokeys /, P12],
  "PKCS #12 in base64": [/PKCS #12 archive in base64/, CHAIN, `${P12} | base64`],
  "an encrypted key": [/has a passphrase/, CHAIN, ENCRYPTED],
  "an encrypted key after its chain": [/has a passphrase/, `${CHAIN}; ${ENCRYPTED}`, `${CHAIN}; ${ENCRYPTED}`],
  "an encrypted PKCS #1 key": [
    /has a passphrase/,
    RSA_CHAIN,
    'openssl rsa -in rsa.key -traditional -aes128 -passout "$PASS"',
  ],
  "an encrypted key in DER": [
    /has a passphrase/,
    CHAIN,
    'openssl pkcs8 -topk8 -in leaf.key -outform DER -passout "$PASS"',
  ],
  "an encrypted key in UTF-16": [/private key in UTF-16/, CHAIN, `${ENCRYPTED} | iconv -t UTF-16`],
  "an EC key for OpenSSH": [/is in OpenSSH's format/, CHAIN, sshKey("leaf")],
  "an RSA key for OpenSSH": [/is in OpenSSH's format/, RSA_CHAIN, sshKey("rsa")],
};

describe("certfile and certkey", needs("openssl", "ssh-keygen", "curl", "setsid"), () => {
  const scope = suiteScope();
  // Every character that a shell would act on.
  const odd = "tls/it's $(touch run) `touch run`; a & b";
  let openssl;
  let server;

  const filesOf = (base, cert, key = KEY) => ({
    [`${base}.crt`]: openssl.run(cert),
    [`${base}.key`]: openssl.run(key),
  });
  const domainOf = (name, base = `tls/${name}`) =>
    `domain ${name}.forms.test {\n attach main\n certfile "${base}.crt"\n certkey "${base}.key"\n}\n`;
  const configOf = (domains) => `workers 1\nserver main {\n bind 127.0.0.1 0\n}\n${domains.join("")}`;
  const warningsAbout = (name) =>
    server.logs.filter(({ level, msg }) => level === WARN && msg.includes(`/${name}.crt `)).map(({ msg }) => msg);

  async function assertAccepted(running, name) {
    const host = `${name}.forms.test`;
    const chain = await servedChain(running, host, { ca: openssl.read("root.crt") });
    assert.deepEqual([chain[1].subject, chain[2].subject], ["CN=lower", "CN=upper"]);
    const target = ["--resolve", `${host}:${running.port()}:127.0.0.1`, `https://${host}:${running.port()}/`];
    const options = ["--cacert", `${openssl.directory}/root.crt`, "--tls-max", "1.2", "-w", "%{http_code}"];
    assert.match(await curl(...options, ...target), /404$/);
    // Node shows the chain that it has built, and s_client the one that was sent.
    const sent = openssl.run(`openssl s_client -connect 127.0.0.1:${running.port()} -servername ${host} </dev/null`);
    const subjects = [...String(sent).matchAll(/^ \d s:CN ?= ?(\w+)/gm)].map(([, subject]) => subject);
    assert.match(
      subjects.slice(1).join(" "),
      name === "cross-signed" ? /^lower upper upper$/ : /^lower upper( root)?$/,
    );
  }

  before(async () => {
    openssl = new OpensslDirectory();
    openssl.run('openssl genpkey -algorithm RSA -out rsa.key; issue rsa lower "$SERVER"');
    const forms = [...Object.entries(SERVED), ...Object.entries(WARNED).map(([name, [, ...form]]) => [name, form])];
    server = await startServer(scope, {
      config: configOf(forms.map(([name]) => domainOf(name))),
      files: Object.assign({}, ...forms.map(([name, form]) => filesOf(`tls/${name}`, ...form))),
    });
  });

  for (const name of Object.keys(SERVED)) {
    test(`${name} is served, in order and with no warning`, async () => {
      await assertAccepted(server, name);
      assert.deepEqual(warningsAbout(name), []);
      assert.ok(holdsPrivateKey("file", readFileSync(server.path(`tls/${name}.key`))), "build would embed the key");
    });
  }

  for (const [name, [warning]] of Object.entries(WARNED)) {
    test(`${name} is served with a warning`, () =>
      assert.match(warningsAbout(name).join("\n"), new RegExp(warning, "m")));
  }

  describe("in place of a good pair", () => {
    let other;
    const failureAfterReload = async () => {
      const since = other.logs.length;
      await other.reloadCertificates();
      return other.logs.slice(since).find(({ msg }) => msg.includes("keeps its old certificate"))?.msg;
    };

    before(async () => {
      other = await startServer(scope, { config: configOf([domainOf("odd", odd)]), files: filesOf(odd, CHAIN) });
    });

    for (const [name, [message, ...form]] of Object.entries(REFUSED)) {
      test(`${name} is refused for what it is`, async () => {
        other.write(filesOf(odd, ...form));
        assert.match(await failureAfterReload(), new RegExp(`redoubt.conf:\\d+: .*${message.source}`));
      });
    }

    for (const [name, [message, ...form]] of Object.entries(CONVERTED)) {
      test(`${name} is served after the command in its message`, async () => {
        other.write(filesOf(odd, ...form));
        let failure = await failureAfterReload();
        assert.match(failure, message);
        for (let step = 0; failure && step < 2; step++) {
          const [earlier, original] = [readdirSync(other.path("tls")), readFileSync(other.path(`${odd}.key`))];
          runAdvice(failure, other.directory);
          const [made, ...more] = readdirSync(other.path("tls")).filter((file) => !earlier.includes(file));
          const path = other.path(`tls/${made}`);
          assert.deepEqual([more, statSync(path).mode & 0o077], [[], 0]);
          assert.deepEqual(readFileSync(other.path(`${odd}.key`)), original);
          // Under the old names, which spares a reload of the configuration.
          const targets = /as both/.test(failure) ? ["crt", "key"] : [/\.(crt|key)\./.exec(made)[1]];
          for (const target of targets) other.write({ [`${odd}.${target}`]: readFileSync(path) });
          rmSync(path);
          failure = await failureAfterReload();
        }
        assert.equal(failure, undefined);
        await assertAccepted(other, "odd");
        assert.ok(!existsSync(other.path("run")));
      });
    }
  });

  test("check prints the warnings, and passes", async () => {
    const files = { "redoubt.conf": configOf([domainOf("gap")]), ...filesOf("tls/gap", "cat leaf.crt root.crt") };
    const { status, stderr } = await runCommand(["check", "-c", "redoubt.conf"], { cwd: makeDirectory(files) });
    assert.match(stderr, /outside its chain.*\n.*redoubt.conf:\d+: .* is missing the intermediate/);
    assert.equal(status, 0);
  });

  for (const name of ["pkcs1-der", "utf-16", "base64-of-pem"]) {
    test(`audit finds a key that is ${name} in keymgr, and in a worker that it has leaked to`, needsRoot, async (t) => {
      const files = filesOf("tls/a", ...SERVED[name]);
      const running = await startServer(t, {
        config: site({ tls: true, routes: "certfile tls/a.crt\ncertkey tls/a.key" }),
        app: 'import fs from "node:fs"; globalThis.leaked = fs.readFileSync("notes.txt");',
        files: { ...files, "notes.txt": files["tls/a.key"] },
      });
      const { stdout } = await runCommand(["audit", "--json", "--pid", String(running.pid)]);
      const searches = JSON.parse(stdout).filter(({ check }) => /holds the keys|no key in memory/.test(check));
      assert.deepEqual(Object.fromEntries(searches.map(({ process, outcome }) => [process, outcome])), {
        keymgr: "pass",
        parent: "pass",
        "worker 1": "fail",
      });
    });
  }
});

test("of hundreds of domains, the last is warned of too, by check and by the server", async (t) => {
  const { cert, key } = await makeCertificate({ name: "other.test" });
  const domainOf = (index) =>
    `domain site${index}.test {\n attach main\n certfile keys/cert.pem\n certkey keys/key.pem\n}`;
  const config = site({
    tls: true,
    load: "",
    global: Array.from({ length: 250 }, (_, index) => domainOf(index)).join("\n"),
  });
  const server = await startServer(t, { config, files: { "keys/cert.pem": cert, "keys/key.pem": key } });
  await server.waitForLog(/does not cover site249\.test/);
  const { stderr } = await runCommand(["check", "-c", "redoubt.conf"], { cwd: server.directory });
  assert.equal(stderr.match(/does not cover/g).length, 250);
});

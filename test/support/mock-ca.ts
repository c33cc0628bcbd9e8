// An ACME server for what Pebble cannot do. It checks signatures, nonces and CSRs, and validates nothing.
import assert from "node:assert/strict";
import { createPublicKey, hash, randomBytes, verify } from "node:crypto";
import { once } from "node:events";
import https from "node:https";
import { text } from "node:stream/consumers";
import * as x509 from "@peculiar/x509";
import { makeCertificate } from "./certificates.ts";

const DAY = 86_400_000;

export function problem(status, type, detail = "as the test wishes", headers = {}) {
  return { status, headers, body: { type: `urn:ietf:params:acme:error:${type}`, detail } };
}

export class MockCa {
  /** Each has `step`, `at`, and where they apply `name`, `payload` and `nonce`. */
  requests = [];
  /** By URL: `{ jwk, contact }`. */
  accounts = new Map();
  /** By name: a function that sees each request, and may return a response to use in place of the usual one. */
  intercept = {};
  /** The same, for look-ups and registrations of accounts. */
  interceptAccounts;
  /** By name: options for `issue`. */
  issuing = {};
  /** By name: the `start` and `end` of the suggested window, in milliseconds from when it started. */
  windows = {};
  #nonces = new Set();
  #orders = [];
  #startedAt = Date.now();
  #namesById = new Map();

  /** With `ari`, it suggests renewal times, and asks to be asked again every second. */
  static async start(t, { ari = false, profiles } = {}) {
    const ca = Object.assign(new MockCa(), { ari, profiles });
    ca.root = await makeCertificate({ name: "root", ca: true });
    ca.issuer = ca.root;
    for (const name of ["first", "second", "third"])
      ca.issuer = await makeCertificate({ name, ca: true, issuer: ca.issuer });
    const identity = await makeCertificate();
    const server = https.createServer({ cert: identity.cert, key: identity.key }, (req, res) => ca.#serve(req, res));
    await once(server.listen(0, "127.0.0.1"), "listening");
    t.after(() => server.close().closeAllConnections());
    ca.origin = `https://localhost:${server.address().port}`;
    return Object.assign(ca, { provider: `${ca.origin}/directory`, ca: identity.cert });
  }

  seen(step, name) {
    return this.requests.filter((request) => request.step === step && (!name || request.name === name));
  }

  /** Resolves with a leaf that has no subject, and three more certificates. Times are in milliseconds from now. */
  async issue(name, publicKey, { from = -DAY, until = 89 * DAY, serial = `1${randomBytes(8).toString("hex")}0` } = {}) {
    const keyId = await x509.AuthorityKeyIdentifierExtension.create(this.issuer.keys.publicKey);
    const leaf = await x509.X509CertificateGenerator.create({
      serialNumber: serial,
      issuer: this.issuer.subject,
      notBefore: new Date(Date.now() + from),
      notAfter: new Date(Date.now() + until),
      signingAlgorithm: { name: "ECDSA", hash: "SHA-256" },
      publicKey,
      signingKey: this.issuer.keys.privateKey,
      extensions: [new x509.SubjectAlternativeNameExtension([{ type: "dns", value: name }], true), keyId],
    });
    const signed = /^[89a-f]/.test(serial) ? `00${serial}` : serial;
    this.#namesById.set(
      [keyId.keyId, signed].map((hex) => Buffer.from(hex, "hex").toString("base64url")).join("."),
      name,
    );
    return `${leaf.toString("pem")}\n${this.issuer.cert}`;
  }

  /** The files of a store that already holds a certificate for the name. */
  async stored(name, { type, store = ".keymgr", ...options } = {}) {
    const { key, keys } = await makeCertificate({ type });
    return {
      [`${store}/certificates/${name}/fullchain.pem`]: await this.issue(name, keys.publicKey, options),
      [`${store}/certificates/${name}/key.pem`]: key,
    };
  }

  async #serve(req, res) {
    const {
      status = 200,
      headers,
      body,
    } = await this.#answer(req).catch((error) => problem(400, "malformed", error.message));
    const nonce = randomBytes(12).toString("base64url");
    this.#nonces.add(nonce);
    res.writeHead(status, { "replay-nonce": nonce, ...headers });
    res.end(typeof body === "object" ? JSON.stringify(body) : body);
  }

  async #answer(req) {
    const [, path, id] = req.url.split("/");
    const order = this.#orders[id];
    const { header, payload, jwk } = req.method === "POST" ? this.#open(req.url, JSON.parse(await text(req))) : {};
    const step = payload?.onlyReturnExisting ? "find-account" : path;
    const name = order?.name ?? payload?.identifiers?.[0].value ?? this.#namesById.get(id);
    const request = { step, name, id, payload, nonce: header?.nonce, jwk, order, at: Date.now() };
    this.requests.push(request);
    if (header && !this.#nonces.delete(header.nonce)) return problem(400, "badNonce");
    if (header && !jwk) return problem(400, "accountDoesNotExist");
    const intercept = path === "new-account" ? this.interceptAccounts : this.intercept[name];
    return (await intercept?.(request)) ?? this.#usualAnswer(request, header);
  }

  #open(path, jws) {
    const decode = (part) => (part ? JSON.parse(Buffer.from(part, "base64url")) : undefined);
    const header = decode(jws.protected);
    const jwk = header.jwk ?? this.accounts.get(header.kid)?.jwk;
    assert.equal(header.url, this.origin + path);
    if (jwk) {
      assert.equal(header.alg, jwk.kty === "RSA" ? "RS256" : "ES256");
      const key = { key: createPublicKey({ key: jwk, format: "jwk" }), dsaEncoding: "ieee-p1363" };
      const signature = Buffer.from(jws.signature, "base64url");
      assert.ok(verify("sha256", Buffer.from(`${jws.protected}.${jws.payload}`), key, signature), "a bad signature");
    }
    return { header, jwk, payload: decode(jws.payload) };
  }

  async #usualAnswer({ step, name, payload, jwk, order }, header) {
    const url = (path) => `${this.origin}/${path}`;
    switch (step) {
      case "directory": {
        const steps = { newNonce: url("nonce"), newAccount: url("new-account"), newOrder: url("new-order") };
        return {
          body: { ...steps, renewalInfo: this.ari ? url("ari") : undefined, meta: { profiles: this.profiles } },
        };
      }
      case "nonce":
        return {};
      case "find-account":
      case "new-account": {
        const location = url(`account/${hash("sha256", JSON.stringify(jwk))}`);
        if (this.accounts.has(location)) return { headers: { location }, body: this.accounts.get(location) };
        if (step === "find-account") return problem(400, "accountDoesNotExist");
        this.accounts.set(location, { jwk, contact: payload.contact });
        return { status: 201, headers: { location }, body: {} };
      }
      case "account":
        return { body: Object.assign(this.accounts.get(header.kid), payload) };
      case "new-order": {
        const at = (path) => url(`${path}/${this.#orders.length}`);
        const [location, challenge, download] = [at("order"), at("challenge"), at("certificate")];
        const body = { status: "pending", authorizations: [at("authorization")], finalize: at("finalize") };
        this.#orders.push({ name, body, challenge, download, token: randomBytes(16).toString("base64url") });
        return { status: 201, headers: { location }, body };
      }
      case "authorization": {
        const challenges = ["http-01", "tls-alpn-01"].map((type) => ({
          type,
          url: order.challenge,
          token: order.token,
        }));
        return { body: { status: order.body.status === "pending" ? "pending" : "valid", challenges } };
      }
      case "challenge":
        order.body.status = "ready";
        return { body: {} };
      case "finalize": {
        if (order.body.status !== "ready") return problem(403, "orderNotReady");
        order.csr = new x509.Pkcs10CertificateRequest(Buffer.from(payload.csr, "base64url"));
        assert.ok(await order.csr.verify(), "a bad CSR");
        order.chain = await this.issue(name, order.csr.publicKey, this.issuing[name]);
        delete this.windows[name];
        const processing = { ...order.body, status: "processing" };
        Object.assign(order.body, { status: "valid", certificate: order.download });
        return { body: processing };
      }
      case "order":
        return { body: order.body };
      case "certificate":
        return { body: order.chain };
      case "ari": {
        if (!name) return problem(404, "malformed", "no such certificate");
        const { start, end } = this.windows[name] ?? { start: 50 * DAY, end: 51 * DAY };
        const suggestedWindow = { start: new Date(this.#startedAt + start), end: new Date(this.#startedAt + end) };
        return { headers: { "retry-after": "1" }, body: { suggestedWindow } };
      }
      default:
        return { status: 404, body: "<h1>Not found</h1>" };
    }
  }
}

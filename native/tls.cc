// Turns Node's secure contexts into keyless server contexts that share session tickets, and into clients' contexts.
#include "tls.h"

#include <node.h>
#include <openssl/core_names.h>
#include <openssl/err.h>
#include <openssl/rand.h>

#include <algorithm>
#include <bit>
#include <cstring>
#include <vector>

#include "connection.h"
#include "keyless.h"

namespace redoubt {

SSL_CTX* contextOf(Napi::Value secureContext) {
  const auto value = std::bit_cast<v8::Local<v8::Value>>(static_cast<napi_value>(secureContext));
  SSL_CTX* context = node::crypto::GetSSLCtx(v8::Isolate::GetCurrent()->GetCurrentContext(), value);
  if (!context) throw Napi::TypeError::New(secureContext.Env(), "expected a secure context");
  return context;
}

namespace {

constexpr long kModes = SSL_MODE_RELEASE_BUFFERS | SSL_MODE_ENABLE_PARTIAL_WRITE | SSL_MODE_ACCEPT_MOVING_WRITE_BUFFER;

struct TicketKey {
  unsigned char name[16], cipher[32], mac[32];
};

std::vector<TicketKey> ticketKeys;  // The first seals new tickets; all of them open old ones.

int useTicketKey(SSL*, unsigned char* name, unsigned char* iv, EVP_CIPHER_CTX* cipher, EVP_MAC_CTX* mac, int sealing) {
  const auto key = std::ranges::find_if(ticketKeys, [&](const TicketKey& candidate) {
    return sealing || std::memcmp(candidate.name, name, sizeof candidate.name) == 0;
  });
  if (key == ticketKeys.end()) return 0;
  if (sealing) {
    std::memcpy(name, key->name, sizeof key->name);
    if (RAND_bytes(iv, 16) != 1) return -1;
  }
  static const EVP_CIPHER* const aes = EVP_CIPHER_fetch(nullptr, "AES-256-CBC", nullptr);
  char digest[] = "SHA256";
  const OSSL_PARAM parameters[] = {OSSL_PARAM_utf8_string(OSSL_MAC_PARAM_DIGEST, digest, sizeof digest - 1),
                                   OSSL_PARAM_END};
  if (!EVP_CipherInit_ex(cipher, aes, nullptr, key->cipher, iv, sealing)) return -1;
  if (!EVP_MAC_init(mac, key->mac, sizeof key->mac, parameters)) return -1;
  constexpr int kAccept = 1, kAcceptAndRenew = 2;  // TLS 1.3 clients use a ticket once, so always renew.
  return sealing ? kAccept : kAcceptAndRenew;
}

void setTicketKeys(Arguments args) {
  const Napi::Uint8Array bytes = bytesAt(args, 0);
  ticketKeys.resize(bytes.ByteLength() / sizeof(TicketKey));
  std::copy_n(bytes.Data(), ticketKeys.size() * sizeof(TicketKey), reinterpret_cast<uint8_t*>(ticketKeys.data()));
}

Connection& connectionOf(SSL* ssl) { return *static_cast<Connection*>(SSL_get_app_data(ssl)); }

// Runs before a session is looked up, so the domain is settled even for a resumed one.
int awaitContext(SSL* ssl, int* alert, void*) {
  switch (connectionOf(ssl).choice) {
    case Connection::Choice::Pending:
      return SSL_CLIENT_HELLO_RETRY;
    case Connection::Choice::Made:
      return SSL_CLIENT_HELLO_SUCCESS;
    default:
      *alert = SSL_AD_UNRECOGNIZED_NAME;
      return SSL_CLIENT_HELLO_ERROR;
  }
}

int acknowledgeServerName(SSL*, int*, void*) { return SSL_TLSEXT_ERR_OK; }

int selectProtocol(SSL* ssl, const unsigned char** selected, unsigned char* length, const unsigned char*, unsigned,
                   void*) {
  const std::string& protocol = connectionOf(ssl).protocol;
  if (protocol.empty()) return SSL_TLSEXT_ERR_NOACK;
  *selected = reinterpret_cast<const unsigned char*>(protocol.data());
  *length = static_cast<unsigned char>(protocol.size());
  return SSL_TLSEXT_ERR_OK;
}

void prepareContext(Arguments args) {
  SSL_CTX* context = contextOf(args[0]);
  SSL_CTX_set_options(context, SSL_OP_NO_RENEGOTIATION | SSL_OP_IGNORE_UNEXPECTED_EOF | SSL_OP_PRIORITIZE_CHACHA |
                                   SSL_OP_CIPHER_SERVER_PREFERENCE);
  SSL_CTX_set_mode(context, kModes | SSL_MODE_NO_AUTO_CHAIN);
  SSL_CTX_set_read_ahead(context, 1);
  SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
  SSL_CTX_set_num_tickets(context, 1);
  SSL_CTX_set_tlsext_ticket_key_evp_cb(context, useTicketKey);
  SSL_CTX_set_client_hello_cb(context, awaitContext, nullptr);
  SSL_CTX_set_tlsext_servername_callback(context, acknowledgeServerName);
  SSL_CTX_set_alpn_select_cb(context, selectProtocol, nullptr);

  const X509* certificate = SSL_CTX_get0_certificate(context);
  if (!certificate) return;
  EVP_PKEY* remoteKey = keyless::remoteKeyFor(X509_get0_pubkey(certificate));
  const bool installed = remoteKey && SSL_CTX_use_PrivateKey(context, remoteKey) == 1;
  EVP_PKEY_free(remoteKey);
  ERR_clear_error();
  if (!installed) throw Napi::Error::New(args.Env(), "the certificate's key is neither RSA nor EC");
}

void requireClientCertificate(Arguments args) {
  SSL_CTX* context = contextOf(args[0]);
  SSL_CTX_set_verify(context, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, nullptr);
  SSL_CTX_set_verify_depth(context, intAt(args, 1));
}

// Where a client's context keeps the last session that its server gave it.
int sessionSlot() {
  static const int index = SSL_CTX_get_ex_new_index(
      0, nullptr, nullptr, nullptr,
      [](void*, void* session, CRYPTO_EX_DATA*, int, long, void*) { SSL_SESSION_free(static_cast<SSL_SESSION*>(session)); });
  return index;
}

SSL_SESSION* lastSession(SSL_CTX* context) { return static_cast<SSL_SESSION*>(SSL_CTX_get_ex_data(context, sessionSlot())); }

// Keeps a copy, because OpenSSL spoils the session of a connection that closes without close_notify.
int keepSession(SSL* ssl, SSL_SESSION* session) {
  SSL_CTX* context = SSL_get_SSL_CTX(ssl);
  SSL_SESSION_free(lastSession(context));
  SSL_CTX_set_ex_data(context, sessionSlot(), SSL_SESSION_dup(session));
  return 0;
}

void prepareClientContext(Arguments args) {
  SSL_CTX* context = contextOf(args[0]);
  SSL_CTX_set_options(context, SSL_OP_IGNORE_UNEXPECTED_EOF);
  SSL_CTX_set_mode(context, kModes);
  SSL_CTX_set_read_ahead(context, 1);
  SSL_CTX_set_verify(context, boolAt(args, 1) ? SSL_VERIFY_PEER : SSL_VERIFY_NONE, nullptr);
  SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_CLIENT | SSL_SESS_CACHE_NO_INTERNAL);
  SSL_CTX_sess_set_new_cb(context, keepSession);
}

}  // namespace

SSL* newClient(SSL_CTX* context, const std::string& serverName, const std::string& protocols) {
  SSL* ssl = SSL_new(context);
  if (!ssl) return nullptr;
  if (!serverName.empty()) SSL_set_tlsext_host_name(ssl, serverName.c_str());
  SSL_set_alpn_protos(ssl, reinterpret_cast<const unsigned char*>(protocols.data()), protocols.size());
  if (const SSL_SESSION* last = lastSession(context)) {
    SSL_SESSION* copy = SSL_SESSION_dup(last);
    SSL_set_session(ssl, copy);
    SSL_SESSION_free(copy);
  }
  return ssl;
}

void exportTls(Napi::Object exports) {
  define<prepareContext>(exports, "prepareContext");
  define<prepareClientContext>(exports, "prepareClientContext");
  define<requireClientCertificate>(exports, "requireClientCertificate");
  define<setTicketKeys>(exports, "setTicketKeys");
}

}  // namespace redoubt

#pragma once

#include <openssl/ssl.h>

#include "binding.h"

namespace redoubt {

// The SSL_CTX behind a tls.createSecureContext(). Throws for any other value.
SSL_CTX* contextOf(Napi::Value secureContext);

// A connection that will resume the context's last session. `protocols` is in ALPN's format. Null without memory.
SSL* newClient(SSL_CTX* context, const std::string& serverName, const std::string& protocols);

}  // namespace redoubt

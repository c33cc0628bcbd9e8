#pragma once

#include <openssl/ssl.h>

#include "binding.h"

namespace redoubt {

// The SSL_CTX behind a tls.createSecureContext(). Throws for any other value.
SSL_CTX* contextOf(Napi::Value secureContext);

}  // namespace redoubt

// A private key that is not there: signing with it pauses the handshake until keymgr has answered.
#pragma once

#include <openssl/evp.h>

#include <string>

namespace redoubt::keyless {

struct Signing {
  enum class State { Idle, Asked, Answered };
  State state = State::Idle;
  std::string digest;
  bool pss = false;
  std::string message;
  std::string signature;  // Empty if the request failed.
};

// Where the handshake that is running leaves its request.
extern Signing* current;

// Returns null for a key that is neither RSA nor EC.
EVP_PKEY* remoteKeyFor(EVP_PKEY* publicKey);

}  // namespace redoubt::keyless

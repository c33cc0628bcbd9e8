// An OpenSSL provider whose keys hold only their public half.
#include "keyless.h"

#include <openssl/async.h>
#include <openssl/core_dispatch.h>
#include <openssl/core_names.h>
#include <openssl/provider.h>
#include <openssl/rsa.h>

#include <cstring>

namespace redoubt::keyless {

Signing* current = nullptr;

namespace {

constexpr char kProvider[] = "redoubt-keyless";
constexpr char kPublicKeyParameter[] = "redoubt-public-key";

struct Key {
  EVP_PKEY* publicHalf = nullptr;
};

void* newKey(void*) { return new Key; }

void freeKey(Key* key) {
  if (key) EVP_PKEY_free(key->publicHalf);
  delete key;
}

int keyHas(const Key* key, int) { return key && key->publicHalf; }

int importKey(Key* key, int, const OSSL_PARAM parameters[]) {
  const OSSL_PARAM* source = OSSL_PARAM_locate_const(parameters, kPublicKeyParameter);
  if (!source) return 0;
  key->publicHalf = static_cast<EVP_PKEY*>(source->data);
  return EVP_PKEY_up_ref(key->publicHalf);
}

// OpenSSL exports a key to compare it with the certificate's.
int exportKey(Key* key, int selection, OSSL_CALLBACK* receive, void* argument) {
  return EVP_PKEY_export(key->publicHalf, selection & ~OSSL_KEYMGMT_SELECT_PRIVATE_KEY, receive, argument);
}

int keyParameters(Key* key, OSSL_PARAM parameters[]) { return EVP_PKEY_get_params(key->publicHalf, parameters); }

const OSSL_PARAM* noParameters() {
  static const OSSL_PARAM none[] = {OSSL_PARAM_END};
  return none;
}

// No other provider has an algorithm of this name, so OpenSSL cannot sign with its own.
const char* signatureAlgorithm(int) { return kProvider; }

struct Operation {
  const Key* key = nullptr;
  std::string digest;
  bool pss = false;
};

void* newOperation(void*, const char*) { return new Operation; }

void freeOperation(Operation* operation) { delete operation; }

int setOperationParameters(Operation* operation, const OSSL_PARAM parameters[]) {
  if (const OSSL_PARAM* padding = OSSL_PARAM_locate_const(parameters, OSSL_SIGNATURE_PARAM_PAD_MODE)) {
    int mode = 0;
    if (!OSSL_PARAM_get_int(padding, &mode)) return 0;
    operation->pss = mode == RSA_PKCS1_PSS_PADDING;
  }
  return 1;
}

const OSSL_PARAM* settableOperationParameters(void*, void*) {
  // TLS always salts with the digest's length, so that parameter is accepted and not passed on.
  static const OSSL_PARAM settable[] = {OSSL_PARAM_int(OSSL_SIGNATURE_PARAM_PAD_MODE, nullptr),
                                        OSSL_PARAM_utf8_string(OSSL_SIGNATURE_PARAM_PSS_SALTLEN, nullptr, 0),
                                        OSSL_PARAM_END};
  return settable;
}

int beginSigning(Operation* operation, const char* digest, const Key* key, const OSSL_PARAM parameters[]) {
  if (!digest) return 0;
  operation->key = key;
  operation->digest = digest;
  return setOperationParameters(operation, parameters);
}

// Runs on an async job's small stack, so it must not enter V8.
int sign(Operation* operation, unsigned char* signature, size_t* length, size_t capacity, const char* message,
         size_t messageLength) {
  if (!signature) {
    *length = EVP_PKEY_get_size(operation->key->publicHalf);
    return 1;
  }
  Signing* signing = current;
  if (!signing || !ASYNC_get_current_job()) return 0;
  *signing = {Signing::State::Asked, operation->digest, operation->pss, {message, messageLength}, {}};
  while (signing->state == Signing::State::Asked) {
    if (!ASYNC_pause_job()) return 0;
  }
  *length = signing->signature.size();
  if (*length == 0 || *length > capacity) return 0;
  std::memcpy(signature, signing->signature.data(), *length);
  return 1;
}

template <typename Function>
OSSL_DISPATCH entry(int id, Function* function) {
  return {id, reinterpret_cast<void (*)()>(function)};
}

const OSSL_ALGORITHM* algorithmsFor(void*, int operation, int* uncacheable) {
  static const OSSL_DISPATCH keyFunctions[] = {entry(OSSL_FUNC_KEYMGMT_NEW, newKey),
                                               entry(OSSL_FUNC_KEYMGMT_FREE, freeKey),
                                               entry(OSSL_FUNC_KEYMGMT_HAS, keyHas),
                                               entry(OSSL_FUNC_KEYMGMT_IMPORT, importKey),
                                               entry(OSSL_FUNC_KEYMGMT_IMPORT_TYPES, noParameters),
                                               entry(OSSL_FUNC_KEYMGMT_EXPORT, exportKey),
                                               entry(OSSL_FUNC_KEYMGMT_EXPORT_TYPES, noParameters),
                                               entry(OSSL_FUNC_KEYMGMT_GET_PARAMS, keyParameters),
                                               entry(OSSL_FUNC_KEYMGMT_GETTABLE_PARAMS, noParameters),
                                               entry(OSSL_FUNC_KEYMGMT_QUERY_OPERATION_NAME, signatureAlgorithm),
                                               OSSL_DISPATCH_END};
  static const OSSL_DISPATCH signatureFunctions[] = {
      entry(OSSL_FUNC_SIGNATURE_NEWCTX, newOperation),
      entry(OSSL_FUNC_SIGNATURE_FREECTX, freeOperation),
      entry(OSSL_FUNC_SIGNATURE_DIGEST_SIGN_INIT, beginSigning),
      entry(OSSL_FUNC_SIGNATURE_DIGEST_SIGN, sign),
      entry(OSSL_FUNC_SIGNATURE_SET_CTX_PARAMS, setOperationParameters),
      entry(OSSL_FUNC_SIGNATURE_SETTABLE_CTX_PARAMS, settableOperationParameters),
      OSSL_DISPATCH_END};
  static const OSSL_ALGORITHM keys[] = {{"RSA:rsaEncryption", "provider=redoubt-keyless", keyFunctions, nullptr},
                                        {"EC:id-ecPublicKey", "provider=redoubt-keyless", keyFunctions, nullptr},
                                        {}};
  static const OSSL_ALGORITHM signatures[] = {{kProvider, "provider=redoubt-keyless", signatureFunctions, nullptr}, {}};
  *uncacheable = 0;
  return operation == OSSL_OP_KEYMGMT ? keys : operation == OSSL_OP_SIGNATURE ? signatures : nullptr;
}

int startProvider(const OSSL_CORE_HANDLE*, const OSSL_DISPATCH*, const OSSL_DISPATCH** functions, void** context) {
  static const OSSL_DISPATCH provided[] = {entry(OSSL_FUNC_PROVIDER_QUERY_OPERATION, algorithmsFor), OSSL_DISPATCH_END};
  *functions = provided;
  *context = nullptr;
  return 1;
}

// A library context of its own keeps our "RSA" and "EC" out of sight of node:crypto.
OSSL_LIB_CTX* library() {
  static OSSL_LIB_CTX* const instance = [] {
    OSSL_LIB_CTX* created = OSSL_LIB_CTX_new();
    OSSL_PROVIDER_add_builtin(created, kProvider, startProvider);
    OSSL_PROVIDER_load(created, kProvider);
    return created;
  }();
  return instance;
}

}  // namespace

EVP_PKEY* remoteKeyFor(EVP_PKEY* publicKey) {
  OSSL_PARAM parameters[] = {OSSL_PARAM_octet_string(kPublicKeyParameter, publicKey, 0), OSSL_PARAM_END};
  EVP_PKEY_CTX* importer = EVP_PKEY_CTX_new_from_name(library(), EVP_PKEY_get0_type_name(publicKey), nullptr);
  EVP_PKEY* remoteKey = nullptr;
  if (importer && EVP_PKEY_fromdata_init(importer) > 0) {
    EVP_PKEY_fromdata(importer, &remoteKey, EVP_PKEY_KEYPAIR, parameters);
  }
  EVP_PKEY_CTX_free(importer);
  return remoteKey;
}

}  // namespace redoubt::keyless

// The bytes between OpenSSL and a socket. With them apart, a turn of the pump can make all of its system calls in a row
// and all of its calls to OpenSSL in another, so that neither keeps driving the other out of the CPU's caches.
#pragma once

#include <openssl/ssl.h>

#include <string>

namespace redoubt {

class Ciphertext {
 public:
  explicit Ciphertext(int fd) : fd_(fd) {}

  // Becomes the BIO of `ssl`, which must be freed first.
  bool attach(SSL* ssl);
  // Reads from the socket ahead of OpenSSL. Without this, OpenSSL's read goes to the socket itself.
  void readAhead();
  bool hasInput() const { return !input_.empty(); }

  // What OpenSSL has written and the kernel has yet to take.
  size_t unsent() const { return output_.size(); }
  void reserve(size_t length) { output_.reserve(output_.size() + length); }
  // As send(2).
  long send(int flags);
  void discardOutput() { std::string().swap(output_); }

 private:
  int read(BIO* bio, char* into, size_t room);
  int write(BIO* bio, const char* bytes, size_t length);

  const int fd_;
  std::string input_, output_;
  int error_ = 0;  // From readAhead, because the kernel reports one only once.
  bool hasEnded_ = false;
};

}  // namespace redoubt

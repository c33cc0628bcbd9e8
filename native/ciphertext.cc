#include "ciphertext.h"

#include <sys/socket.h>

#include <cerrno>
#include <utility>

namespace redoubt {
namespace {

// Enough for a request's head or a small response. More would only be copied once more.
constexpr size_t kReadAhead = 8 * 1024;
// Only a peer that provokes alerts and does not read them gets this far.
constexpr size_t kMaxUnsent = 256 * 1024;

Ciphertext& ownerOf(BIO* bio) { return *static_cast<Ciphertext*>(BIO_get_data(bio)); }

// Unlike erase() alone, this leaves an idle connection with no memory.
void removePrefix(std::string& bytes, size_t length) {
  if (bytes.erase(0, length).empty()) std::string().swap(bytes);
}

}  // namespace

bool Ciphertext::attach(SSL* ssl) {
  static const BIO_METHOD* const method = [] {
    BIO_METHOD* made = BIO_meth_new(BIO_get_new_index() | BIO_TYPE_SOURCE_SINK, "ciphertext");
    BIO_meth_set_read(made, [](BIO* bio, char* into, int room) { return ownerOf(bio).read(bio, into, room); });
    BIO_meth_set_write(made, [](BIO* bio, const char* bytes, int size) { return ownerOf(bio).write(bio, bytes, size); });
    BIO_meth_set_ctrl(made, [](BIO* bio, int command, long, void*) -> long {
      return command == BIO_CTRL_FLUSH || (command == BIO_CTRL_EOF && ownerOf(bio).hasEnded_);
    });
    return made;
  }();
  BIO* bio = BIO_new(method);
  if (!bio) return false;
  BIO_set_data(bio, this);
  SSL_set_bio(ssl, bio, bio);
  return true;
}

void Ciphertext::readAhead() {
  if (hasInput() || error_) return;
  char bytes[kReadAhead];
  const long received = recv(fd_, bytes, sizeof bytes, 0);
  if (received > 0) input_.assign(bytes, received);
  if (received < 0 && errno != EAGAIN && errno != EINTR) error_ = errno;
}

int Ciphertext::read(BIO* bio, char* into, size_t room) {
  BIO_clear_retry_flags(bio);
  if (hasInput()) {
    const size_t length = input_.copy(into, room);
    removePrefix(input_, length);
    return static_cast<int>(length);
  }
  if (error_) {
    errno = std::exchange(error_, 0);
    return -1;
  }
  const long received = recv(fd_, into, room, 0);
  hasEnded_ = received == 0;
  if (received < 0 && (errno == EAGAIN || errno == EINTR)) BIO_set_retry_read(bio);
  return static_cast<int>(received);
}

int Ciphertext::write(BIO* bio, const char* bytes, size_t length) {
  BIO_clear_retry_flags(bio);
  if (output_.size() > kMaxUnsent) {
    BIO_set_retry_write(bio);
    return -1;
  }
  output_.append(bytes, length);
  return static_cast<int>(length);
}

long Ciphertext::send(int flags) {
  const long sent = ::send(fd_, output_.data(), output_.size(), flags | MSG_NOSIGNAL);
  if (sent > 0) removePrefix(output_, sent);
  return sent;
}

}  // namespace redoubt

#include "broker.h"

#include <fcntl.h>
#include <sys/uio.h>
#include <unistd.h>

#include <cerrno>
#include <cstring>

namespace redoubt {
namespace {

constexpr int kPortBroker = 250;
constexpr int kEgressBroker = 251;

struct Envelope {
  Envelope(iovec* parts, size_t count) {
    header.msg_iov = parts;
    header.msg_iovlen = count;
    header.msg_control = control;
    header.msg_controllen = sizeof control;
  }
  msghdr header{};
  alignas(cmsghdr) char control[CMSG_SPACE(2 * sizeof(int))]{};
};

// At once, before the program can open a file of its own under a broker's number.
__attribute__((constructor)) void findBrokers() {
  portBroker();
  egressBroker();
}

}  // namespace

const Broker& portBroker() {
  static const Broker broker(kPortBroker);
  return broker;
}

const Broker& egressBroker() {
  static const Broker broker(kEgressBroker);
  return broker;
}

Broker::Broker(int fd) : fd_(fcntl(fd, F_GETFD) < 0 ? -1 : fd) {}

// Threads and children share the broker's socket, so each request brings a socket of its own for the reply.
Broker::Reply Broker::ask(char operation, const void* payload, size_t size, int socket, int seconds) const {
  Reply reply{-ECONNREFUSED, {}, -1};
  int ends[2];
  if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) < 0) return {-errno, {}, -1};

  const timeval limit{seconds, 0};
  if (seconds) setsockopt(ends[0], SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit);

  iovec parts[] = {{&operation, 1}, {const_cast<void*>(payload), size}};
  Envelope request(parts, 2);
  const int lent[] = {ends[1], socket};
  const size_t lentBytes = socket < 0 ? sizeof(int) : sizeof lent;
  cmsghdr* rights = CMSG_FIRSTHDR(&request.header);
  *rights = {};
  rights->cmsg_len = CMSG_LEN(lentBytes);
  rights->cmsg_level = SOL_SOCKET;
  rights->cmsg_type = SCM_RIGHTS;
  std::memcpy(CMSG_DATA(rights), lent, lentBytes);
  request.header.msg_controllen = CMSG_SPACE(lentBytes);

  const bool isSent = TEMP_FAILURE_RETRY(sendmsg(fd_, &request.header, MSG_NOSIGNAL)) >= 0;
  close(ends[1]);
  // The last byte of the text stays zero.
  if (isSent) receiveWithSocket(ends[0], &reply, sizeof reply.result + sizeof reply.text - 1, &reply.socket);
  close(ends[0]);
  return reply;
}

int socketOption(int fd, int name) {
  int value = 0;
  socklen_t size = sizeof value;
  getsockopt(fd, SOL_SOCKET, name, &value, &size);
  return value;
}

long receiveWithSocket(int fd, void* into, size_t size, int* socket) {
  iovec part{into, size};
  Envelope message(&part, 1);
  const long received = TEMP_FAILURE_RETRY(recvmsg(fd, &message.header, MSG_CMSG_CLOEXEC));
  const cmsghdr* rights = received > 0 ? CMSG_FIRSTHDR(&message.header) : nullptr;
  *socket = -1;
  if (rights && rights->cmsg_len >= CMSG_LEN(sizeof(int))) std::memcpy(socket, CMSG_DATA(rights), sizeof(int));
  return received;
}

int replaceSocket(int fd, int replacement) {
  // The kernel drops a descriptor for which there is no room.
  if (replacement < 0) return fail(EMFILE);
  fcntl(replacement, F_SETFL, fcntl(fd, F_GETFL));
  const int result = dup3(replacement, fd, fcntl(fd, F_GETFD) & FD_CLOEXEC ? O_CLOEXEC : 0);
  close(replacement);
  return result < 0 ? -1 : 0;
}

int fail(int error) {
  errno = error;
  return -1;
}

}  // namespace redoubt

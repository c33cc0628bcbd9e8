// An app's ports. Its listening socket is really a queue on which connected Unix sockets arrive, so no port is
// opened, and only a process that the parent has given the queue's other end can connect.
#include "ports.h"

#include <arpa/inet.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstring>

#include "broker.h"

namespace redoubt {
namespace {

// What a Unix socket pretends to be. It is kept as the socket's pacing rate, which Unix sockets ignore, so it stays
// with a socket that is duplicated or passed to a child.
enum Disguise : int {
  kPort = 0xffff,
  kIpv6 = 1 << 16,
  kAnyAddress = 1 << 17,
  kUnix = 1 << 18,
  kListener = 1 << 19,
  kClient = 1 << 20,
  kDisguised = 0x5a2 << 20,
};
// They tell a disguise from a real rate, and from the default, in which every bit is set.
constexpr unsigned kMarkBits = 0xffeu << 20;

union Address {
  sockaddr any;
  sockaddr_in v4;
  sockaddr_in6 v6;
  sockaddr_storage storage;
};

// Whether a bound socket will listen or connect shows only in the next call.
thread_local struct {
  int fd = -1;
  Address address;
  socklen_t size;
} deferred;

int disguiseOf(int fd) {
  unsigned mark = 0;
  socklen_t size = sizeof mark;
  const bool hasBroker = portBroker().exists() || egressBroker().exists();
  const bool isRead = hasBroker && getsockopt(fd, SOL_SOCKET, SO_MAX_PACING_RATE, &mark, &size) == 0;
  return isRead && (mark & kMarkBits) == kDisguised ? mark : 0;
}

void disguise(int fd, int as) {
  const unsigned mark = as | kDisguised;
  setsockopt(fd, SOL_SOCKET, SO_MAX_PACING_RATE, &mark, sizeof mark);
}

const Address& asAddress(const sockaddr* address) { return *reinterpret_cast<const Address*>(address); }

int disguiseFor(const Address& address) {
  if (address.any.sa_family == AF_UNIX) return kUnix;
  if (address.any.sa_family == AF_INET) return address.v4.sin_addr.s_addr == INADDR_ANY ? kAnyAddress : 0;
  return IN6_IS_ADDR_UNSPECIFIED(&address.v6.sin6_addr) ? kIpv6 | kAnyAddress : kIpv6;
}

bool isThisHost(const Address& address) {
  if (address.any.sa_family == AF_UNIX) return true;
  if (address.any.sa_family != AF_INET && address.any.sa_family != AF_INET6) return false;
  if (disguiseFor(address) & kAnyAddress) return true;
  if (address.any.sa_family == AF_INET) return ntohl(address.v4.sin_addr.s_addr) >> 24 == IN_LOOPBACKNET;
  const in6_addr& host = address.v6.sin6_addr;
  return IN6_IS_ADDR_LOOPBACK(&host) || (IN6_IS_ADDR_V4MAPPED(&host) && host.s6_addr[12] == IN_LOOPBACKNET);
}

// Programs tell their connections apart by the client's port.
int ephemeralPortOf(int fd) {
  struct stat status {};
  fstat(fd, &status);
  return 1024 + status.st_ino % 64511;
}

// Answers getsockname or getpeername.
int addressOf(long call, int fd, sockaddr* into, socklen_t* size) {
  const int as = disguiseOf(fd);
  if (!as || (as & kUnix)) return syscall(call, fd, into, size);
  const bool isPeer = call == SYS_getpeername;
  if (isPeer && (as & kListener)) return fail(ENOTCONN);

  Address address{};
  address.any.sa_family = as & kIpv6 ? AF_INET6 : AF_INET;
  address.v4.sin_port = htons(isPeer == bool(as & kClient) ? as & kPort : ephemeralPortOf(fd));
  const bool isWildcard = (as & kListener) && (as & kAnyAddress);
  if (!isWildcard && !(as & kIpv6)) address.v4.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
  if (!isWildcard && (as & kIpv6)) inet_pton(AF_INET6, as & kAnyAddress ? "::ffff:127.0.0.1" : "::1", &address.v6.sin6_addr);
  const socklen_t whole = as & kIpv6 ? sizeof address.v6 : sizeof address.v4;
  std::memcpy(into, &address, std::min(*size, whole));
  *size = whole;
  return 0;
}

}  // namespace

int connectToOwnPort(int fd, const sockaddr* address, socklen_t size) {
  if (!portBroker().exists() || !isThisHost(asAddress(address))) return -ENOENT;
  if (socketOption(fd, SO_TYPE) != SOCK_STREAM) return -ENOENT;
  const Broker::Reply reply = portBroker().ask('C', address, size);
  if (reply.result < 0) return reply.result;
  if (replaceSocket(fd, reply.socket) < 0) return -errno;
  disguiseAsClient(fd, address);
  return 0;
}

int applyDeferredBind(int fd) {
  if (deferred.fd != fd) return 0;
  deferred.fd = -1;
  return syscall(SYS_bind, fd, &deferred.address, deferred.size);
}

void disguiseAsClient(int fd, const sockaddr* address) {
  const int as = disguiseFor(asAddress(address));
  if (as != kUnix) disguise(fd, (as & kIpv6) | kClient | ntohs(asAddress(address).v4.sin_port));
}

INTERPOSE int bind(int fd, const sockaddr* address, socklen_t size) noexcept {
  if (!portBroker().exists() || size > sizeof deferred.address || socketOption(fd, SO_TYPE) != SOCK_STREAM) {
    return syscall(SYS_bind, fd, address, size);
  }
  deferred = {fd, {}, size};
  std::memcpy(&deferred.address, address, size);
  return 0;
}

INTERPOSE int listen(int fd, int backlog) noexcept {
  if (disguiseOf(fd) & kListener) return 0;
  if (deferred.fd != fd) return syscall(SYS_listen, fd, backlog);
  const Broker::Reply reply = portBroker().ask('L', &deferred.address, deferred.size);
  // The sandbox allows the real thing.
  if (reply.result == -ENOSYS) return applyDeferredBind(fd) < 0 ? -1 : syscall(SYS_listen, fd, backlog);
  deferred.fd = -1;
  if (reply.result < 0) return fail(-reply.result);
  if (replaceSocket(fd, reply.socket) < 0) return -1;
  disguise(fd, disguiseFor(deferred.address) | kListener | reply.result);
  return 0;
}

INTERPOSE int accept4(int fd, sockaddr* peer, socklen_t* size, int flags) {
  const int as = disguiseOf(fd);
  if (!(as & kListener)) return syscall(SYS_accept4, fd, peer, size, flags);
  char byte;
  int connection;
  const long received = receiveWithSocket(fd, &byte, 1, &connection);
  // The server has gone, and the queue would read as ready for ever.
  if (received == 0) _exit(1);
  if (connection < 0) return received < 0 ? -1 : fail(EMFILE);
  fcntl(connection, F_SETFL, flags & SOCK_NONBLOCK ? O_NONBLOCK : 0);
  if (!(flags & SOCK_CLOEXEC)) fcntl(connection, F_SETFD, 0);
  disguise(connection, as & ~kListener);
  if (peer) getpeername(connection, peer, size);
  return connection;
}

INTERPOSE int accept(int fd, sockaddr* peer, socklen_t* size) { return accept4(fd, peer, size, 0); }

INTERPOSE int getsockname(int fd, sockaddr* into, socklen_t* size) noexcept {
  return addressOf(SYS_getsockname, fd, into, size);
}

INTERPOSE int getpeername(int fd, sockaddr* into, socklen_t* size) noexcept {
  return addressOf(SYS_getpeername, fd, into, size);
}

INTERPOSE int setsockopt(int fd, int level, int name, const void* value, socklen_t size) noexcept {
  if (syscall(SYS_setsockopt, fd, level, name, value, size) == 0) return 0;
  const int error = errno;
  // TCP's and IP's options have nothing to change here.
  return level != SOL_SOCKET && disguiseOf(fd) ? 0 : fail(error);
}

}  // namespace redoubt

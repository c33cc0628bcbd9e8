// Where a program's connections go: to a port of its own, or wherever its egress process allows.
#include <fcntl.h>
#include <poll.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <unistd.h>

#include <cerrno>
#include <climits>
#include <cstdio>

#include "broker.h"
#include "ports.h"

namespace redoubt {
namespace {

// Egress answers at once, unless it is stuck. This call may be holding up an event loop.
constexpr int kConnectSeconds = 10;
constexpr int kRetryMilliseconds = 10;

Broker::Reply askToConnect(int fd, const sockaddr* address, socklen_t size) {
  const char* path = reinterpret_cast<const sockaddr_un*>(address)->sun_path;
  const int pathSize = size - offsetof(sockaddr_un, sun_path);
  char here[PATH_MAX];
  if (address->sa_family != AF_UNIX || pathSize <= 0 || !*path || *path == '/' || !getcwd(here, sizeof here)) {
    return egressBroker().ask('C', address, size, fd, kConnectSeconds);
  }
  struct {
    sa_family_t family = AF_UNIX;
    char path[PATH_MAX + sizeof(sockaddr_storage) + 2];
  } absolute;
  const int length = std::snprintf(absolute.path, sizeof absolute.path, "%s/%.*s", here, pathSize, path);
  return egressBroker().ask('C', &absolute, sizeof absolute.family + length, fd, kConnectSeconds);
}

int awaitConnection(int fd) {
  timeval limit{};
  socklen_t size = sizeof limit;
  getsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &limit, &size);
  const long milliseconds = limit.tv_sec * 1000 + limit.tv_usec / 1000;
  pollfd writable{fd, POLLOUT, 0};
  const int ready = poll(&writable, 1, milliseconds > 0 && milliseconds < INT_MAX ? milliseconds : -1);
  if (ready <= 0) return ready < 0 ? -errno : -EINPROGRESS;
  return -socketOption(fd, SO_ERROR);
}

// Returns 0 or minus errno. Egress never waits, so for a blocking socket the waiting is done here.
int connectThroughEgress(int fd, const sockaddr* address, socklen_t size) {
  const int flags = fcntl(fd, F_GETFL);
  const bool waits = !(flags & O_NONBLOCK);
  for (;; poll(nullptr, 0, kRetryMilliseconds)) {
    const Broker::Reply reply = askToConnect(fd, address, size);
    if (waits) fcntl(fd, F_SETFL, flags);
    if (reply.socket >= 0) {
      if (replaceSocket(fd, reply.socket) < 0) return -errno;
      disguiseAsClient(fd, address);
    }
    if (waits && reply.result == -EINPROGRESS) return awaitConnection(fd);
    // A Unix socket's backlog is full.
    if (!waits || reply.result != -EAGAIN) return reply.result;
  }
}

bool goesToEgress(int fd, const sockaddr* address, socklen_t size) {
  if (!egressBroker().exists() || size < sizeof address->sa_family || size > sizeof(sockaddr_storage)) return false;
  const int family = address->sa_family;
  return (family == AF_INET || family == AF_INET6 || family == AF_UNIX) && socketOption(fd, SO_TYPE) == SOCK_STREAM;
}

}  // namespace

INTERPOSE int connect(int fd, const sockaddr* address, socklen_t size) {
  int result = connectToOwnPort(fd, address, size);
  if (result == -ENOENT) {
    if (applyDeferredBind(fd) < 0) return -1;
    result = goesToEgress(fd, address, size) ? connectThroughEgress(fd, address, size) : -ENOSYS;
    if (result == -ENOSYS) return syscall(SYS_connect, fd, address, size);
  }
  return result < 0 ? fail(-result) : 0;
}

}  // namespace redoubt

// Connects a socket that belongs to another process, which may have made it of any kind.
#include <fcntl.h>
#include <netinet/in.h>
#include <sys/socket.h>
#include <sys/un.h>

#include "binding.h"

namespace redoubt {
namespace {

int optionOf(int fd, int name) {
  int value = -1;
  socklen_t size = sizeof value;
  getsockopt(fd, SOL_SOCKET, name, &value, &size);
  return value;
}

// The address is built here from what was checked, so the kernel cannot read it in another way.
int startConnecting(int fd, const std::string& host, int port) {
  const int family = optionOf(fd, SO_DOMAIN);
  if (family < 0) return -ENOTSOCK;
  if (optionOf(fd, SO_TYPE) != SOCK_STREAM) return -EPROTOTYPE;
  if (port ? optionOf(fd, SO_PROTOCOL) != IPPROTO_TCP : family != AF_UNIX) return -EAFNOSUPPORT;

  union {
    sockaddr_un local;
    sockaddr_in v4;
    sockaddr_in6 v6;
    sockaddr any;
  } address{};
  if (family == AF_UNIX) {
    address.local.sun_family = AF_UNIX;
    if (host.copy(address.local.sun_path, sizeof address.local.sun_path - 1) < host.size()) return -ENAMETOOLONG;
  } else {
    const std::string mapped = host.find(':') == host.npos ? "::ffff:" + host : host;
    const int error =
        family == AF_INET ? uv_ip4_addr(host.c_str(), port, &address.v4) : uv_ip6_addr(mapped.c_str(), port, &address.v6);
    if (error) return -EAFNOSUPPORT;
  }
  // The owner shares the socket's flags, and can clear this one again. The time-out then ends the wait.
  const timeval moment{0, 1};
  timeval owners{};
  socklen_t size = sizeof owners;
  getsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &owners, &size);
  setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &moment, sizeof moment);
  fcntl(fd, F_SETFL, fcntl(fd, F_GETFL) | O_NONBLOCK);
  const int result = connect(fd, &address.any, sizeof address.local) < 0 ? -errno : 0;
  setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &owners, sizeof owners);
  return result;
}

Napi::Value connectSocket(Arguments args) {
  return number(args, startConnecting(intAt(args, 0), stringAt(args, 1), args[2].IsUndefined() ? 0 : intAt(args, 2)));
}

}  // namespace

void exportConnect(Napi::Object exports) { define<connectSocket>(exports, "connectSocket"); }

}  // namespace redoubt

// What a long-running service needs and Node lacks: sockets from a service manager, and an exec of itself.
#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

#include "binding.h"

namespace redoubt {
namespace {

constexpr socklen_t kPathOffset = offsetof(sockaddr_un, sun_path);

int optionOf(int fd, int level, int name) {
  int value = -1;
  socklen_t size = sizeof value;
  getsockopt(fd, level, name, &value, &size);
  return value;
}

Napi::Value adoptListener(Arguments args) {
  const int fd = intAt(args, 0), on = 1;
  if (optionOf(fd, SOL_SOCKET, SO_TYPE) != SOCK_STREAM || optionOf(fd, SOL_SOCKET, SO_ACCEPTCONN) != 1) {
    return args.Env().Undefined();
  }
  check(args, fcntl(fd, F_SETFD, FD_CLOEXEC), "fcntl");
  check(args, fcntl(fd, F_SETFL, O_NONBLOCK), "fcntl");
  setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);

  Napi::Object result = Napi::Object::New(args.Env());
  result["isDualStack"] = optionOf(fd, IPPROTO_IPV6, IPV6_V6ONLY) == 0;
  sockaddr_un address{};
  socklen_t size = sizeof address;
  check(args, getsockname(fd, reinterpret_cast<sockaddr*>(&address), &size), "getsockname");
  if (address.sun_family == AF_UNIX && size <= sizeof address) result["path"] = std::string(address.sun_path, size - kPathOffset);
  return result;
}

void sendDatagram(Arguments args) {
  const std::string path = stringAt(args, 0), text = stringAt(args, 1);
  sockaddr_un address{AF_UNIX, {}};
  const socklen_t size = kPathOffset + path.copy(address.sun_path, sizeof address.sun_path);
  const int fd = check(args, socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0), "socket");
  const long sent = sendto(fd, text.data(), text.size(), MSG_DONTWAIT, reinterpret_cast<sockaddr*>(&address), size);
  const int cause = errno;
  close(fd);
  errno = cause;
  check(args, sent, "sendto");
}

void keepAcrossExec(Arguments args) { check(args, fcntl(intAt(args, 0), F_SETFD, 0), "fcntl"); }

Napi::Value reap(Arguments args) { return Napi::Boolean::New(args.Env(), waitpid(intAt(args, 0), nullptr, WNOHANG) != 0); }

}  // namespace

void exportService(Napi::Object exports) {
  define<adoptListener>(exports, "adoptListener");
  define<sendDatagram>(exports, "sendDatagram");
  define<keepAcrossExec>(exports, "keepAcrossExec");
  define<reap>(exports, "reap");
}

}  // namespace redoubt

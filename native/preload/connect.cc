// Where a program's connections go.
#include <sys/syscall.h>
#include <unistd.h>

#include <cerrno>

#include "broker.h"
#include "ports.h"

namespace redoubt {

INTERPOSE int connect(int fd, const sockaddr* address, socklen_t size) {
  const int result = connectToOwnPort(fd, address, size);
  if (result != -ENOENT) return result < 0 ? fail(-result) : 0;
  return applyDeferredBind(fd) < 0 ? -1 : syscall(SYS_connect, fd, address, size);
}

}  // namespace redoubt

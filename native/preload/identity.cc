// What programs ask about their user and their own files, answered without /etc/passwd or calls that Landlock
// does not govern.
#include <dlfcn.h>
#include <fcntl.h>
#include <pwd.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <cstdio>
#include <cstdlib>

#include "broker.h"

namespace redoubt {
namespace {

// Acts through a descriptor, which Landlock gives only for a path that the program may read.
template <typename Action>
int throughDescriptor(int directory, const char* path, int flags, Action action) {
  const int fd = openat(directory, path, O_RDONLY | O_NONBLOCK | O_CLOEXEC | flags);
  if (fd < 0) return -1;
  const int result = action(fd);
  const int error = errno;
  close(fd);
  return result < 0 ? fail(error) : 0;
}

}  // namespace

// An app's user has no entry, and need not see anyone else's.
INTERPOSE int getpwuid_r(uid_t uid, passwd* entry, char* buffer, size_t size, passwd** result) {
  const char* name = getenv("USER");
  const char* home = getenv("HOME");
  if (!portBroker().exists() || uid != geteuid() || !name || !home) {
    static const auto real = reinterpret_cast<decltype(&getpwuid_r)>(dlsym(RTLD_NEXT, "getpwuid_r"));
    return real(uid, entry, buffer, size, result);
  }
  int homeAt = 0, shellAt = 0;
  const size_t length = std::snprintf(buffer, size, "%s%c%n%s%c%n/usr/sbin/nologin", name, 0, &homeAt, home, 0, &shellAt);
  *result = length < size ? entry : nullptr;
  if (!*result) return ERANGE;
  char* empty = buffer + length;
  *entry = {buffer, empty, uid, getegid(), empty, buffer + homeAt, buffer + shellAt};
  return 0;
}

INTERPOSE int chmod(const char* path, mode_t mode) noexcept {
  static const auto real = reinterpret_cast<decltype(&chmod)>(dlsym(RTLD_NEXT, "chmod"));
  const auto change = [mode](int fd) { return fchmod(fd, mode); };
  return portBroker().exists() && throughDescriptor(AT_FDCWD, path, 0, change) == 0 ? 0 : real(path, mode);
}

INTERPOSE int utimensat(int directory, const char* path, const timespec times[2], int flags) noexcept {
  static const auto real = reinterpret_cast<decltype(&utimensat)>(dlsym(RTLD_NEXT, "utimensat"));
  const auto change = [times](int fd) { return futimens(fd, times); };
  const int follows = flags & AT_SYMLINK_NOFOLLOW ? O_NOFOLLOW : 0;
  if (portBroker().exists() && throughDescriptor(directory, path, follows, change) == 0) return 0;
  return real(directory, path, times, flags);
}

}  // namespace redoubt

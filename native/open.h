// Opening a path in which no name may be a link. The addon and the launcher share it.
#pragma once

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <cerrno>
#include <cstdint>
#include <string>

namespace redoubt {

// From linux/openat2.h, which older distributions lack. The number is the same on every architecture.
constexpr long kOpenat2 = 437;
constexpr uint64_t kResolveNoMagicLinks = 0x02;
constexpr uint64_t kResolveNoLinks = 0x04;
constexpr uint64_t kResolveBeneath = 0x08;
struct OpenHow {
  uint64_t flags, mode, resolve;
};

// Filters cannot see openat2's flags, so some refuse it whole: systemd's RestrictSUIDSGID, and older containers.
inline bool isOpenat2Refused() { return errno == ENOSYS || errno == EPERM; }

// What RESOLVE_NO_SYMLINKS does, one name at a time.
inline int walkWithoutLinks(int directory, const std::string& path, const OpenHow& how) {
  const size_t slash = path.rfind('/');
  if (slash != path.npos && path != "/") {
    const int parent = walkWithoutLinks(directory, slash == 0 ? "/" : path.substr(0, slash), {O_PATH | O_CLOEXEC, 0, 0});
    if (parent < 0) return parent;
    const int fd = walkWithoutLinks(parent, path.ends_with('/') ? "." : path.substr(slash + 1), how);
    close(parent);
    return fd;
  }
  const int fd = openat(directory, path.c_str(), static_cast<int>(how.flags) | O_NOFOLLOW, static_cast<mode_t>(how.mode));
  if (fd < 0) return -errno;
  // O_PATH opens the link itself.
  struct stat file;
  if (fstat(fd, &file) == 0 && !S_ISLNK(file.st_mode)) return fd;
  close(fd);
  return -ELOOP;
}

// A descriptor, or minus errno: ELOOP for a link.
inline int openWithoutLinks(int directory, const std::string& path, int flags) {
  const OpenHow how{static_cast<uint64_t>(flags | O_CLOEXEC), flags & O_CREAT ? 0644u : 0u, kResolveNoLinks};
  const long fd = syscall(kOpenat2, directory, path.c_str(), &how, sizeof how);
  if (fd >= 0) return static_cast<int>(fd);
  return isOpenat2Refused() ? walkWithoutLinks(directory, path, how) : -errno;
}

}  // namespace redoubt

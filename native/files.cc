// Memory, descriptors, and opening a file with no way out of its directory.
#include <fcntl.h>
#include <linux/magic.h>
#include <malloc.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/vfs.h>
#include <unistd.h>

#include <climits>
#include <string_view>
#include <vector>

#include "binding.h"
#include "open.h"

namespace redoubt {
namespace {

// O_NONBLOCK, or opening a FIFO would stall the worker.
constexpr int kOpenToRead = O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY;
// As in the kernel.
constexpr int kMaxLinks = 40;

Napi::Value createSharedMemory(Arguments args) {
  const int fd = check(args, memfd_create(stringAt(args, 0).c_str(), MFD_CLOEXEC | MFD_ALLOW_SEALING), "memfd_create");
  try {
    // Reserved now and sealed, so that neither a full machine nor a hostile peer can turn an access into SIGBUS.
    check(args, TEMP_FAILURE_RETRY(fallocate(fd, 0, 0, sizeAt(args, 1))), "fallocate");
    check(args, fcntl(fd, F_ADD_SEALS, F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_SEAL), "seal");
  } catch (...) {
    close(fd);
    throw;
  }
  return number(args, fd);
}

Napi::Value mapSharedMemory(Arguments args) {
  struct stat status{};
  check(args, fstat(intAt(args, 0), &status), "fstat");
  const size_t size = status.st_size;
  void* memory = mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_SHARED, intAt(args, 0), 0);
  check(args, memory == MAP_FAILED ? -1 : 0, "mmap");
  const auto unmap = [](void* data, void* length) { munmap(data, reinterpret_cast<size_t>(length)); };
  napi_value buffer;
  const napi_status created = node_api_create_external_sharedarraybuffer(args.Env(), memory, size, unmap,
                                                                         reinterpret_cast<void*>(size), &buffer);
  if (created != napi_ok) throw Napi::Error::New(args.Env());
  return {args.Env(), buffer};
}

// Garbage collection unmaps late. This gives the pages back at once and leaves zeros in their place.
void releaseSharedMemory(Arguments args) {
  Napi::Uint8Array view = bytesAt(args, 0);
  const int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED;
  check(args, mmap(view.Data(), view.ByteLength(), PROT_READ | PROT_WRITE, flags, -1, 0) == MAP_FAILED ? -1 : 0, "mmap");
}

void trimHeap(Arguments) { malloc_trim(0); }

Napi::Value duplicate(Arguments args) { return number(args, check(args, fcntl(intAt(args, 0), F_DUPFD_CLOEXEC, 0), "dup")); }

Napi::Value setBlocking(Arguments args) {
  const int before = check(args, fcntl(intAt(args, 0), F_GETFL), "fcntl");
  const int after = boolAt(args, 1) ? before & ~O_NONBLOCK : before | O_NONBLOCK;
  if (after != before) check(args, fcntl(intAt(args, 0), F_SETFL, after), "fcntl");
  return Napi::Boolean::New(args.Env(), !(before & O_NONBLOCK));
}

// Adds a path's names to a stack, so that its first name is on top. A trailing slash demands a directory, as "." does.
void pushNames(std::vector<std::string>& names, std::string_view path) {
  if (path.ends_with('/')) names.emplace_back(".");
  while (!path.empty()) {
    const size_t slash = path.rfind('/');
    const std::string_view name = slash == path.npos ? path : path.substr(slash + 1);
    if (!name.empty()) names.emplace_back(name);
    path = path.substr(0, slash == path.npos ? 0 : slash);
  }
}

// What RESOLVE_BENEATH does, one name at a time. The kernel is never given a link to follow or a "..": links are read
// and resolved here, and ".." returns to a descriptor that is still held. So no swap during the walk leads out.
// Returns a descriptor, or minus errno.
int walkBeneath(int root, const std::string& path) {
  if (path.empty()) return -ENOENT;
  if (path.size() >= PATH_MAX) return -ENAMETOOLONG;
  if (path[0] == '/') return -EXDEV;
  struct Directories : std::vector<int> {
    ~Directories() {
      for (const int fd : *this) close(fd);
    }
  } entered;
  std::vector<std::string> names;
  pushNames(names, path);
  for (int links = 0;;) {
    const std::string name = std::move(names.back());
    names.pop_back();
    if (name == "..") {
      if (entered.empty()) return -EXDEV;
      close(entered.back());
      entered.pop_back();
      if (names.empty()) names.emplace_back(".");
      continue;
    }
    if (name == "." && !names.empty()) continue;
    const int directory = entered.empty() ? root : entered.back();
    const int flags = names.empty() ? kOpenToRead : O_PATH | O_DIRECTORY | O_CLOEXEC;
    const int fd = openat(directory, name.c_str(), flags | O_NOFOLLOW);
    if (fd >= 0) {
      if (names.empty()) return fd;
      entered.push_back(fd);
      continue;
    }
    const int error = errno;
    if (error != ELOOP && error != ENOTDIR) return -error;
    char target[PATH_MAX];
    const ssize_t length = readlinkat(directory, name.c_str(), target, sizeof target);
    if (length <= 0) return -error;
    if (++links > kMaxLinks) return -ELOOP;
    if (target[0] == '/') return -EXDEV;
    pushNames(names, {target, static_cast<size_t>(length)});
  }
}

Napi::Value openBeneath(Arguments args) {
  const std::string path = stringAt(args, 1);
  if (path.find('\0') != std::string::npos) return number(args, -ENOENT);
  OpenHow how{kOpenToRead, 0, kResolveBeneath | kResolveNoMagicLinks};
  const long fd = syscall(kOpenat2, intAt(args, 0), path.c_str(), &how, sizeof how);
  if (fd < 0 && isOpenat2Refused()) return number(args, walkBeneath(intAt(args, 0), path));
  return resultOrErrno(args, fd);
}

Napi::Value openLinkless(Arguments args) {
  const std::string path = stringAt(args, 1);
  if (path.find('\0') != std::string::npos) return number(args, -ENOENT);
  return number(args, openWithoutLinks(intAt(args, 0), path, intAt(args, 2)));
}

// Through a descriptor, so that the owner and the target are those of one link.
Napi::Value readLink(Arguments args) {
  const int fd = openat(intAt(args, 0), stringAt(args, 1).c_str(), O_PATH | O_NOFOLLOW | O_CLOEXEC);
  if (fd < 0) return args.Env().Undefined();
  char target[PATH_MAX];
  struct stat file;
  struct statfs fileSystem;
  const ssize_t length = readlinkat(fd, "", target, sizeof target);
  const bool isLink = length > 0 && fstat(fd, &file) == 0 && fstatfs(fd, &fileSystem) == 0;
  close(fd);
  if (!isLink) return args.Env().Undefined();
  Napi::Object link = Napi::Object::New(args.Env());
  link["target"] = std::string(target, length);
  link["owner"] = number(args, file.st_uid);
  link["isInProc"] = fileSystem.f_type == PROC_SUPER_MAGIC;
  return link;
}

Napi::Value tryLock(Arguments args) {
  return Napi::Boolean::New(args.Env(), flock(intAt(args, 0), LOCK_EX | LOCK_NB) == 0);
}

}  // namespace

void exportFiles(Napi::Object exports) {
  define<createSharedMemory>(exports, "createSharedMemory");
  define<mapSharedMemory>(exports, "mapSharedMemory");
  define<releaseSharedMemory>(exports, "releaseSharedMemory");
  define<trimHeap>(exports, "trimHeap");
  define<duplicate>(exports, "duplicate");
  define<setBlocking>(exports, "setBlocking");
  define<openBeneath>(exports, "openBeneath");
  define<openLinkless>(exports, "openWithoutLinks");
  define<readLink>(exports, "readLink");
  define<tryLock>(exports, "tryLock");
}

}  // namespace redoubt

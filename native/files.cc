// Memory, and opening a file with no way out of its directory.
#include <fcntl.h>
#include <malloc.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "binding.h"

namespace redoubt {
namespace {

// From linux/openat2.h, which older distributions lack. The number is the same on every architecture.
constexpr long kOpenat2 = 437;
constexpr uint64_t kResolveNoMagicLinks = 0x02;
constexpr uint64_t kResolveBeneath = 0x08;
struct OpenHow {
  uint64_t flags, mode, resolve;
};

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

Napi::Value openBeneath(Arguments args) {
  const std::string path = stringAt(args, 1);
  if (path.find('\0') != std::string::npos) return number(args, -ENOENT);
  // O_NONBLOCK, or opening a FIFO would stall the worker.
  OpenHow how{O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY, 0, kResolveBeneath | kResolveNoMagicLinks};
  return resultOrErrno(args, syscall(kOpenat2, intAt(args, 0), path.c_str(), &how, sizeof how));
}

}  // namespace

void exportFiles(Napi::Object exports) {
  define<createSharedMemory>(exports, "createSharedMemory");
  define<mapSharedMemory>(exports, "mapSharedMemory");
  define<releaseSharedMemory>(exports, "releaseSharedMemory");
  define<trimHeap>(exports, "trimHeap");
  define<duplicate>(exports, "duplicate");
  define<openBeneath>(exports, "openBeneath");
}

}  // namespace redoubt

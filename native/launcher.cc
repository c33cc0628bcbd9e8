// Applies the confinement that must precede a process's first thread, then executes it.
//
//   launcher [OPTION ARGUMENT...]... -- PROGRAM ARGUMENT...
//
// Options take effect in order; sandbox/launch.ts writes them. Any failure ends the launch.
#include <dirent.h>
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sched.h>
#include <sys/prctl.h>
#include <sys/resource.h>

#include <cerrno>
#include <csignal>
#include <cstddef>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <iterator>
#include <string_view>

#include "landlock.h"

using namespace redoubt;

namespace {

constexpr unsigned kIoUringSetup = 425;
constexpr int kChannel = 3;

int must(long result, const char* step) {
  if (result >= 0) return static_cast<int>(result);
  std::fprintf(stderr, "cannot confine the process: %s: %s\n", step, std::strerror(errno));
  std::exit(126);
}

// Whatever started the server may have left descriptors open, and no sandbox limits what is open already.
void dropInheritedDescriptors() {
  DIR* descriptors = opendir("/proc/self/fd");
  must(descriptors ? 0 : -1, "/proc/self/fd");
  while (const dirent* entry = readdir(descriptors)) {
    const int fd = std::atoi(entry->d_name);
    if (fd > kChannel) must(fcntl(fd, F_SETFD, FD_CLOEXEC), "close on exec");
  }
  closedir(descriptors);
}

// Node raises the soft limit to the hard one, so both are set. Only privilege can exceed the hard one.
void limitDescriptors(rlim_t wanted) {
  rlimit limit{wanted, wanted};
  if (setrlimit(RLIMIT_NOFILE, &limit) == 0) return;
  must(getrlimit(RLIMIT_NOFILE, &limit), "getrlimit");
  std::fprintf(stderr, "worker_rlimit_nofiles: this host allows only %lu descriptors\n", limit.rlim_max);
}

// Picks among the CPUs that this process may use, which a cpuset may have thinned out.
void pinToCpu(uint64_t index) {
  cpu_set_t allowed, chosen;
  must(sched_getaffinity(0, sizeof allowed, &allowed), "sched_getaffinity");
  index %= CPU_COUNT(&allowed);
  CPU_ZERO(&chosen);
  for (int cpu = 0; cpu < CPU_SETSIZE; cpu++) {
    if (CPU_ISSET(cpu, &allowed) && index-- == 0) CPU_SET(cpu, &chosen);
  }
  must(sched_setaffinity(0, sizeof chosen, &chosen), "sched_setaffinity");
}

void allowPath(int ruleset, uint64_t allowed, const char* path) {
  // The plan holds real paths. A link in their place now could lead to a key.
  const int fd = open(path, O_PATH | O_NOFOLLOW | O_CLOEXEC);
  if (fd < 0 && (errno == ENOENT || errno == EACCES)) return;  // Granting less is safe.
  const landlock::PathRule rule{allowed, must(fd, path)};
  must(syscall(landlock::kAddRule, ruleset, landlock::kRulePath, &rule, 0), path);
  close(fd);
}

// Calls made through an io_uring bypass seccomp, and libuv opens one at start unless the kernel seems to lack it.
void hideIoUring() {
  sock_filter program[] = {
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(seccomp_data, nr)),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, kIoUringSetup, 0, 1),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | ENOSYS),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
  };
  const sock_fprog filter{std::size(program), program};
  must(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter), "seccomp");
}

}  // namespace

int main(int, char** argv) {
  sigset_t early;
  sigemptyset(&early);
  sigaddset(&early, SIGUSR1);
  sigprocmask(SIG_BLOCK, &early, nullptr);
  must(prctl(PR_SET_PDEATHSIG, SIGKILL), "parent death signal");
  must(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), "no_new_privs");
  dropInheritedDescriptors();

  const auto word = [&argv] {
    errno = EINVAL;
    must(*++argv ? 0 : -1, "missing argument");
    return *argv;
  };
  const auto integer = [&word]() -> uint64_t { return std::strtoull(word(), nullptr, 10); };

  int ruleset = -1;
  for (std::string_view option = word(); option != "--"; option = word()) {
    if (option == "--descriptors") {
      limitDescriptors(integer());
    } else if (option == "--cpu") {
      pinToCpu(integer());
    } else if (option == "--no-io-uring") {
      hideIoUring();
    } else if (option == "--landlock") {
      const landlock::Ruleset handled{integer(), integer(), integer()};
      ruleset = must(syscall(landlock::kCreateRuleset, &handled, sizeof handled, 0), "Landlock");
    } else if (option == "--path") {
      const uint64_t allowed = integer();
      allowPath(ruleset, allowed, word());
    } else if (option == "--port") {
      const landlock::PortRule rule{integer(), integer()};
      must(syscall(landlock::kAddRule, ruleset, landlock::kRulePort, &rule, 0), "Landlock port");
    } else {
      errno = EINVAL;
      must(-1, option.data());
    }
  }
  if (ruleset >= 0) must(syscall(landlock::kRestrictSelf, ruleset, 0), "Landlock");

  const char* program = word();
  must(execv(program, argv), program);
}

// Applies the confinement that must precede a process's first thread, then executes it.
//
//   launcher [OPTION ARGUMENT...]... -- PROGRAM ARGUMENT...
//
// Options take effect in order; sandbox/launch.ts writes them. Any failure ends the launch. Redoubt's own programs
// finish their confinement themselves. An app runs on any Node, so all of its confinement is applied here.
#include <dirent.h>
#include <fcntl.h>
#include <grp.h>
#include <linux/capability.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sched.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include <cerrno>
#include <csignal>
#include <cstddef>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <iterator>
#include <string>
#include <string_view>
#include <vector>

#include "landlock.h"
#include "open.h"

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

// dup2 refuses a number beyond the soft limit. Node raises that to the hard limit as it starts in any case.
void copyDescriptor(int fd, rlim_t number) {
  rlimit limit;
  must(getrlimit(RLIMIT_NOFILE, &limit), "getrlimit");
  limit.rlim_cur = limit.rlim_max;
  must(setrlimit(RLIMIT_NOFILE, &limit), "setrlimit");
  if (number >= limit.rlim_max) errno = EMFILE;
  must(number < limit.rlim_max ? dup2(fd, number) : -1, "keep a descriptor; ulimit -n must be at least 256");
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

struct Grant {
  const char* path;
  uint64_t allowed;
  dev_t device;
  ino_t inode;
};

void allowPath(int ruleset, uint64_t allowed, const char* path, std::vector<Grant>& grants) {
  // But for /proc/self, the plan holds real paths. A link in one of them now could lead to a key.
  const bool isInProc = std::string_view(path).starts_with("/proc/");
  const int fd = isInProc ? open(path, O_PATH | O_NOFOLLOW | O_CLOEXEC) : openWithoutLinks(AT_FDCWD, path, O_PATH);
  if (fd < 0 && !isInProc) errno = -fd;
  if (fd < 0 && (errno == ENOENT || errno == EACCES || errno == ELOOP)) return;  // Granting less is safe.
  const landlock::PathRule rule{allowed, must(fd, path)};
  must(syscall(landlock::kAddRule, ruleset, landlock::kRulePath, &rule, 0), path);
  struct stat file;
  must(fstat(fd, &file), path);
  if (S_ISDIR(file.st_mode) || S_ISREG(file.st_mode)) grants.push_back({path, allowed, file.st_dev, file.st_ino});
  // A rule names an inode, and /proc makes a new one whenever it has forgotten an entry that nobody holds open.
  if (isInProc) must(fcntl(fd, F_SETFD, 0), path);
  else close(fd);
}

// access() does not ask Landlock. A path that has come to name another file is none of the rule's business.
bool isRefused(const Grant& grant) {
  const int fd = open(grant.path, O_RDONLY | O_NONBLOCK | O_NOFOLLOW | O_NOCTTY | O_CLOEXEC);
  if (fd >= 0) close(fd);
  struct stat file;
  return fd < 0 && errno == EACCES &&
         (lstat(grant.path, &file) < 0 || (file.st_dev == grant.device && file.st_ino == grant.inode));
}

// 9p and some shared folders make a new inode for each look-up, so Landlock takes a rule and then never matches it.
void enforce(int ruleset, std::vector<Grant> grants) {
  std::erase_if(grants, isRefused);
  must(syscall(landlock::kRestrictSelf, ruleset, 0), "Landlock");
  for (const Grant& grant : grants) {
    if (!isRefused(grant)) continue;
    std::fprintf(stderr,
                 "Landlock's rules do not hold on the file system of %s, as on 9p and some shared folders; "
                 "move it to a local one: under WSL2 out of /mnt, and in Docker Desktop into a volume or the image\n",
                 grant.path);
    std::exit(126);
  }
}

// Opening a path to read says nothing of its rule for writing if a rule above it allows the reading. So a process
// of its own tries that rule alone.
void tryAlone(const Grant& grant) {
  const pid_t child = must(fork(), "fork");
  if (child == 0) {
    const landlock::Ruleset handled{landlock::kReadFile | landlock::kList, 0, 0};
    const int ruleset = must(syscall(landlock::kCreateRuleset, &handled, sizeof handled, 0), "Landlock");
    std::vector<Grant> alone;
    allowPath(ruleset, grant.allowed & handled.files, grant.path, alone);
    enforce(ruleset, alone);
    std::exit(0);
  }
  int status;
  must(waitpid(child, &status, 0), "waitpid");
  if (status != 0) std::exit(126);
}

// Lays an empty directory over one that the app's user may not enter, and shows only `paths` in it.
void cover(const char* directory, const std::vector<std::string>& paths) {
  must(unshare(CLONE_NEWNS), "mount namespace");
  must(mount(nullptr, "/", nullptr, MS_REC | MS_SLAVE, nullptr), "mount namespace");
  std::vector<int> originals;
  for (const std::string& path : paths) {
    originals.push_back(must(open(path.c_str(), O_PATH | O_NOFOLLOW | O_CLOEXEC), path.c_str()));
  }
  must(mount("tmpfs", directory, "tmpfs", MS_NOSUID | MS_NODEV | MS_NOEXEC, "mode=755"), directory);
  const mode_t mask = umask(022);
  for (size_t index = 0; index < paths.size(); index++) {
    const std::string& path = paths[index];
    for (size_t end = std::strlen(directory); (end = path.find('/', end + 1)) != path.npos;) {
      mkdir(path.substr(0, end).c_str(), 0755);  // If this fails for want of anything, so does the next step.
    }
    struct stat original;
    must(fstat(originals[index], &original), path.c_str());
    must(S_ISDIR(original.st_mode) ? mkdir(path.c_str(), 0755) : mknod(path.c_str(), S_IFREG | 0644, 0), path.c_str());
    const std::string source = "/proc/self/fd/" + std::to_string(originals[index]);
    must(mount(source.c_str(), path.c_str(), nullptr, MS_BIND | MS_REC, nullptr), path.c_str());
  }
  umask(mask);
}

void becomeUser(uid_t uid, gid_t gid) {
  const pid_t parent = getppid();
  must(setgroups(0, nullptr), "setgroups");
  must(setgid(gid), "setgid");
  must(setuid(uid), "setuid");
  // A change of user cancels the earlier request.
  must(prctl(PR_SET_PDEATHSIG, SIGKILL), "parent death signal");
  if (getppid() != parent) std::exit(1);
}

// Under no_new_privs, not even root gets them back from an exec.
void dropCapabilities() {
  __user_cap_header_struct header{_LINUX_CAPABILITY_VERSION_3, 0};
  __user_cap_data_struct none[2]{};
  must(syscall(SYS_capset, &header, none), "drop capabilities");
}

// If it listens, it sends the parent the frame with which every child hands over the descriptor for denied calls.
void loadFilter(std::string_view hex, bool listens) {
  std::vector<sock_filter> program(hex.size() / 2 / sizeof(sock_filter));
  auto* bytes = reinterpret_cast<unsigned char*>(program.data());
  for (size_t index = 0; index < program.size() * sizeof(sock_filter); index++) {
    bytes[index] = std::stoi(std::string(hex.substr(2 * index, 2)), nullptr, 16);
  }
  const sock_fprog filter{static_cast<unsigned short>(program.size()), program.data()};
  const unsigned flags = listens ? SECCOMP_FILTER_FLAG_NEW_LISTENER : 0;
  const int listener = must(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, flags, &filter), "seccomp");
  if (!listens) return;

  char message[] = R"({"type":"filterLoaded"})";
  uint32_t length = sizeof message - 1;
  iovec frame[] = {{&length, sizeof length}, {message, length}};
  alignas(cmsghdr) char control[CMSG_SPACE(sizeof listener)]{};
  const msghdr header{nullptr, 0, frame, std::size(frame), control, sizeof control, 0};
  cmsghdr* rights = CMSG_FIRSTHDR(&header);
  rights->cmsg_len = CMSG_LEN(sizeof listener);
  rights->cmsg_level = SOL_SOCKET;
  rights->cmsg_type = SCM_RIGHTS;
  std::memcpy(CMSG_DATA(rights), &listener, sizeof listener);
  must(sendmsg(kChannel, &header, 0), "seccomp listener");
  close(listener);  // With it, the program could permit its own calls.
}

// The program's variables come with a prefix, so that none of them, such as LD_PRELOAD, acts on the launcher.
std::vector<char*> variablesBehind(std::string_view prefix) {
  std::vector<char*> variables;
  for (char** each = environ; *each; each++) {
    if (std::string_view(*each).starts_with(prefix)) variables.push_back(*each + prefix.size());
  }
  variables.push_back(nullptr);
  return variables;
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
  std::vector<Grant> grants;
  std::string_view filter, prefix;
  bool listens = true;
  char* title = nullptr;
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
      allowPath(ruleset, allowed, word(), grants);
    } else if (option == "--port") {
      const landlock::PortRule rule{integer(), integer()};
      must(syscall(landlock::kAddRule, ruleset, landlock::kRulePort, &rule, 0), "Landlock port");
    } else if (option == "--keep") {
      const int fd = integer();
      copyDescriptor(fd, integer());
    } else if (option == "--open") {
      const char* path = word();
      const int fd = must(open(path, O_RDONLY | O_CLOEXEC), path);
      copyDescriptor(fd, integer());
    } else if (option == "--cover") {
      const char* directory = word();
      std::vector<std::string> paths(integer());
      for (std::string& path : paths) path = word();
      cover(directory, paths);
    } else if (option == "--user") {
      const uid_t uid = integer();
      becomeUser(uid, integer());
    } else if (option == "--no-capabilities") {
      dropCapabilities();
    } else if (option == "--directory") {
      const char* directory = word();
      must(chdir(directory), directory);
    } else if (option == "--filter") {
      filter = word();
    } else if (option == "--no-listener") {
      listens = false;
    } else if (option == "--variables") {
      prefix = word();
    } else if (option == "--title") {
      title = word();
    } else {
      errno = EINVAL;
      must(-1, option.data());
    }
  }
  for (const Grant& grant : grants) {
    if (grant.allowed & landlock::kWriteFile) tryAlone(grant);
  }
  if (ruleset >= 0) enforce(ruleset, std::move(grants));
  if (!filter.empty()) loadFilter(filter, listens);

  const char* program = word();
  if (title) *argv = title;
  must(execve(program, argv, variablesBehind(prefix).data()), program);
}

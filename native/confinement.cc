// The steps of the sandbox that come after the runtime has loaded, and the parent's end of seccomp.
#include <dirent.h>
#include <linux/capability.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <poll.h>
#include <semaphore.h>
#include <sys/fsuid.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#include <csignal>
#include <memory>
#include <thread>

#include "binding.h"
#include "landlock.h"

namespace redoubt {
namespace {

Napi::Value landlockVersion(Arguments args) { return number(args, std::max(landlock::version(), 0L)); }

Napi::Value hasSeccomp(Arguments args) {
  uint32_t action = SECCOMP_RET_USER_NOTIF;
  return Napi::Boolean::New(args.Env(), syscall(SYS_seccomp, SECCOMP_GET_ACTION_AVAIL, 0, &action) == 0);
}

// A chain of filters may have one listener, and only trying shows whether it has. The filter ends with its thread.
Napi::Value isListenerTaken(Arguments args) {
  bool isTaken = false;
  if (prctl(PR_GET_SECCOMP) != SECCOMP_MODE_DISABLED) {
    std::thread([&isTaken] {
      sock_filter allow = BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW);
      const sock_fprog filter{1, &allow};
      prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
      const int listener = syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_NEW_LISTENER, &filter);
      if (listener >= 0) close(listener);
      else isTaken = errno == EBUSY;
    }).join();
  }
  return Napi::Boolean::New(args.Env(), isTaken);
}

void enterDirectory(Arguments args) {
  const std::string path = stringAt(args, 0);
  const auto enter = [&] { return chdir(path.c_str()) == 0 && (!boolAt(args, 1) || chroot(".") == 0); };
  if (enter()) return;
  // In a container, root may lack the capability to enter a directory that the future user owns.
  const int previous = setfsuid(intAt(args, 2));
  const bool entered = enter();
  setfsuid(previous);
  check(args, entered ? 0 : -1, boolAt(args, 1) ? "chroot" : "chdir");
}

long dropOwnCapabilities() {
  __user_cap_header_struct header{_LINUX_CAPABILITY_VERSION_3, 0};
  __user_cap_data_struct none[2]{};
  return syscall(SYS_capset, &header, none);
}

sem_t threadDropped;

// Capabilities belong to threads, and each can only drop its own: a signal asks them one by one.
void dropCapabilities(Arguments args) {
  const auto closeList = [](DIR* list) { closedir(list); };
  const std::unique_ptr<DIR, decltype(closeList)> threads(fdopendir(intAt(args, 0)), closeList);
  check(args, threads ? 0 : -1, "list threads");
  sem_init(&threadDropped, 0, 0);
  signal(SIGRTMAX, [](int) {
    if (dropOwnCapabilities() == 0) sem_post(&threadDropped);
  });
  while (const dirent* entry = readdir(threads.get())) {
    const int thread = std::atoi(entry->d_name);
    if (thread == 0 || syscall(SYS_tgkill, getpid(), thread, SIGRTMAX) < 0) continue;
    const timespec deadline{time(nullptr) + 10, 0};
    check(args, TEMP_FAILURE_RETRY(sem_timedwait(&threadDropped, &deadline)), "drop capabilities");
  }
  signal(SIGRTMAX, SIG_DFL);
}

void dieWithParent(Arguments args) { check(args, prctl(PR_SET_PDEATHSIG, SIGKILL), "parent death signal"); }

void forbidDumps(Arguments args) { check(args, prctl(PR_SET_DUMPABLE, 0), "PR_SET_DUMPABLE"); }

void unblockSignal(Arguments args) {
  sigset_t signals;
  sigemptyset(&signals);
  sigaddset(&signals, intAt(args, 0));
  pthread_sigmask(SIG_UNBLOCK, &signals, nullptr);
}

Napi::Value loadFilter(Arguments args) {
  Napi::Uint8Array bytes = bytesAt(args, 0);
  errno = E2BIG;
  check(args, bytes.ByteLength() <= BPF_MAXINSNS * sizeof(sock_filter) ? 0 : -1, "seccomp");
  const sock_fprog filter{static_cast<unsigned short>(bytes.ByteLength() / sizeof(sock_filter)),
                          reinterpret_cast<sock_filter*>(bytes.Data())};
  constexpr unsigned kFailIfAThreadCannotFollow = 1u << 4;  // SECCOMP_FILTER_FLAG_TSYNC_ESRCH
  const unsigned listens = boolAt(args, 1) ? SECCOMP_FILTER_FLAG_NEW_LISTENER : 0;
  const unsigned flags = SECCOMP_FILTER_FLAG_TSYNC | kFailIfAThreadCannotFollow | listens;
  const int listener = check(args, syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, flags, &filter), "seccomp");
  return listens ? number(args, listener) : args.Env().Undefined();
}

Napi::Value answerFilteredCall(Arguments args) {
  pollfd listener{intAt(args, 0), POLLIN, 0};
  poll(&listener, 1, 0);  // Receiving would block if nothing waits, whatever the descriptor's flags.
  if (listener.revents & POLLHUP) return args.Env().Null();
  seccomp_notif call{};
  if (!(listener.revents & POLLIN) || ioctl(listener.fd, SECCOMP_IOCTL_NOTIF_RECV, &call) < 0) {
    return args.Env().Undefined();
  }
  constexpr unsigned kContinue = 1;  // SECCOMP_USER_NOTIF_FLAG_CONTINUE
  const bool permit = boolAt(args, 1);
  seccomp_notif_resp answer{call.id, 0, permit ? 0 : -EPERM, permit ? kContinue : 0};
  ioctl(listener.fd, SECCOMP_IOCTL_NOTIF_SEND, &answer);  // Fails only if the caller has gone.

  Napi::Array arguments = Napi::Array::New(args.Env());
  for (const uint64_t value : call.data.args) arguments[arguments.Length()] = Napi::BigInt::New(args.Env(), value);
  Napi::Object result = Napi::Object::New(args.Env());
  result["number"] = call.data.nr;
  result["args"] = arguments;
  return result;
}

}  // namespace

void exportConfinement(Napi::Object exports) {
  define<landlockVersion>(exports, "landlockVersion");
  define<hasSeccomp>(exports, "hasSeccomp");
  define<isListenerTaken>(exports, "isListenerTaken");
  define<enterDirectory>(exports, "enterDirectory");
  define<dropCapabilities>(exports, "dropCapabilities");
  define<dieWithParent>(exports, "dieWithParent");
  define<forbidDumps>(exports, "forbidDumps");
  define<unblockSignal>(exports, "unblockSignal");
  define<loadFilter>(exports, "loadFilter");
  define<answerFilteredCall>(exports, "answerFilteredCall");
}

}  // namespace redoubt

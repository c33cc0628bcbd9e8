// Landlock tells nobody what it denies, so the program tells the parent, which names the line that would allow it.
// The kernel has already decided by then. Only under `learn` and `check` does the parent's answer change anything.
#undef _FORTIFY_SOURCE  // It would define some of these functions inline.

#include <dirent.h>
#include <dlfcn.h>
#include <fcntl.h>
#include <spawn.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <climits>
#include <cstdarg>
#include <cstdio>
#include <cstdlib>
#include <cstring>

#include "broker.h"
#include "variables.h"

// The C library's own function of that name.
#define REAL(name)                                                                \
  [] {                                                                            \
    static const auto real = reinterpret_cast<decltype(&::name)>(dlsym(RTLD_NEXT, #name)); \
    return real;                                                                  \
  }()

namespace redoubt {
namespace {

const Broker parent(252);
// Then a sandbox that is widened lets some calls pass, and they are reported all the same.
const bool isLearning = getenv("REDOUBT_LEARNING");

struct Request {
  int32_t error, flags, mode;
  char paths[PATH_MAX];  // Absolute, and each ended by a NUL.
  size_t size = 0;

  void add(const char* path, bool isRelativeToHere = true) {
    char here[PATH_MAX] = "";
    const bool joins = isRelativeToHere && *path != '/' && getcwd(here, sizeof here);
    const size_t length = std::snprintf(paths + size, sizeof paths - size, "%s%s%s", here, joins ? "/" : "", path);
    if (size + length < sizeof paths) size += length + 1;
  }

  Broker::Reply send(char operation) const { return parent.ask(operation, this, offsetof(Request, paths) + size); }
};

bool isDenial(int error) { return parent.exists() && (error == EACCES || error == EPERM || error == EROFS); }

// Takes the outcome of a call, and returns what the program is to see: 0 or a descriptor, or -1 with errno.
int reported(int result, char operation, const char* path, const char* other = nullptr, int flags = 0, int mode = 0) {
  if (result >= 0 || !isDenial(errno)) return result;
  Request request{errno, flags, mode, {}};
  request.add(path);
  if (other) request.add(other);
  const Broker::Reply reply = request.send(operation);
  // A report that could not be made must not change the error.
  const bool isAnswer = reply.result == -EEXIST || (isLearning && reply.result != -ECONNREFUSED);
  if (reply.result < 0) return fail(isAnswer ? -reply.result : request.error);
  if (reply.socket >= 0 && !(flags & O_CLOEXEC)) fcntl(reply.socket, F_SETFD, 0);
  return operation == 'O' ? reply.socket : 0;
}

// For calls that the parent cannot make in the program's place. `error` is 0 if this one is about to pass.
void mention(char operation, const char* path, int error, int flags = 0) {
  if (!(error ? isDenial(error) : isLearning)) return;
  const int kept = errno;
  Request request{error, flags, 0, {}};
  request.add(path, operation != 'X' || std::strchr(path, '/'));
  request.send(operation);
  errno = kept;
}

int openAt(int directory, const char* path, int flags, va_list more) {
  const int mode = (flags & O_CREAT) || (flags & O_TMPFILE) == O_TMPFILE ? va_arg(more, int) : 0;
  const int fd = REAL(openat)(directory, path, flags, mode);
  return fd < 0 && isDenial(errno) && (directory == AT_FDCWD || *path == '/') ? reported(fd, 'O', path, nullptr, flags, mode) : fd;
}

template <typename Result>
Result listed(Result result, bool hasFailed, const char* path) {
  mention('L', path, hasFailed ? errno : 0);
  return result;
}

int spawned(int error, const char* program) {
  mention('X', program, error);
  return error;
}

}  // namespace

#define INTERPOSE_OPEN(name, directory, ...)                      \
  INTERPOSE int name(__VA_ARGS__ __VA_OPT__(, ) const char* path, int flags, ...) { \
    va_list more;                                                 \
    va_start(more, flags);                                        \
    const int fd = openAt(directory, path, flags, more);          \
    va_end(more);                                                 \
    return fd;                                                    \
  }

INTERPOSE_OPEN(open, AT_FDCWD)
INTERPOSE_OPEN(open64, AT_FDCWD)
INTERPOSE_OPEN(openat, directory, int directory)
INTERPOSE_OPEN(openat64, directory, int directory)

INTERPOSE int mkdir(const char* path, mode_t mode) noexcept {
  return reported(REAL(mkdir)(path, mode), 'M', path, nullptr, 0, mode);
}

INTERPOSE int unlink(const char* path) noexcept { return reported(REAL(unlink)(path), 'U', path); }

INTERPOSE int rmdir(const char* path) noexcept { return reported(REAL(rmdir)(path), 'U', path); }

INTERPOSE int rename(const char* from, const char* to) noexcept { return reported(REAL(rename)(from, to), 'R', from, to); }

INTERPOSE int symlink(const char* target, const char* path) noexcept {
  const int result = REAL(symlink)(target, path);
  if (result < 0) mention('W', path, errno);
  return result;
}

INTERPOSE char* mkdtemp(char* pattern) noexcept {
  char* path = REAL(mkdtemp)(pattern);
  if (!path) mention('W', pattern, errno);
  return path;
}

INTERPOSE DIR* opendir(const char* path) {
  DIR* directory = REAL(opendir)(path);
  return listed(directory, !directory, path);
}

INTERPOSE int scandir64(const char* path, dirent64*** names, int (*filter)(const dirent64*),
                        int (*compare)(const dirent64**, const dirent64**)) {
  const int count = REAL(scandir64)(path, names, filter, compare);
  return listed(count, count < 0, path);
}

INTERPOSE int execvp(const char* program, char* const args[]) noexcept {
  mention('X', program, 0);
  char* room[roomFor(environ)];
  execvpe(program, args, withLibrary(environ, room));
  return fail(spawned(errno, program));
}

INTERPOSE int posix_spawn(pid_t* pid, const char* program, const posix_spawn_file_actions_t* actions,
                          const posix_spawnattr_t* attributes, char* const args[], char* const variables[]) {
  char* room[roomFor(variables)];
  return spawned(REAL(posix_spawn)(pid, program, actions, attributes, args, withLibrary(variables, room)), program);
}

}  // namespace redoubt

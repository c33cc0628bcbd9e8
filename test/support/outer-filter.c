// outer-filter [--landlock VERSION | --idle-rules] PROGRAM ARGUMENT...
//
// Executes a program under a seccomp filter that has a listener, as WSL2's init does. With --landlock, the listener
// answers for the kernel when it is asked for Landlock's version. With --idle-rules, Landlock takes rules and never
// matches them, as on 9p.
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <signal.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { kCreateRuleset = 444, kAddRule = 445, kAskVersion = 1, kContinue = 1 };

static void answer(int listener, int version) {
  for (;;) {
    struct seccomp_notif call = {0};
    if (ioctl(listener, SECCOMP_IOCTL_NOTIF_RECV, &call) < 0) continue;
    struct seccomp_notif_resp reply = {.id = call.id};
    if (version > 0 && call.data.args[2] == kAskVersion) reply.val = version;
    else reply.flags = kContinue;
    ioctl(listener, SECCOMP_IOCTL_NOTIF_SEND, &reply);
  }
}

int main(int argc, char** argv) {
  if (argc < 2) return 2;
  const int version = strcmp(argv[1], "--landlock") == 0 ? atoi((argv += 2)[0]) : 0;
  const int hasIdleRules = strcmp(argv[1], "--idle-rules") == 0;
  argv += hasIdleRules;
  struct sock_filter program[] = {
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, kCreateRuleset, 0, 1),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_USER_NOTIF),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, kAddRule, 0, 1),
      BPF_STMT(BPF_RET | BPF_K, hasIdleRules ? SECCOMP_RET_ERRNO : SECCOMP_RET_ALLOW),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
  };
  const struct sock_fprog filter = {sizeof program / sizeof *program, program};
  prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
  const int listener = syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_NEW_LISTENER, &filter);
  if (listener < 0) return perror("seccomp"), 1;

  const pid_t parent = getpid();
  if (fork() == 0) {
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    if (getppid() == parent) answer(listener, version);
    return 0;
  }
  execvp(argv[1], argv + 1);
  return perror(argv[1]), 1;
}

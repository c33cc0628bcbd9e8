// OpenBSD's pledge(2) promises, as groups of Linux system calls. Names that an architecture lacks are skipped.

import { constants as files } from "node:fs";
import { constants } from "node:os";
import type { PromiseName } from "../settings/promises.ts";
import { allow, equals, failQuietly, isNull, masked, OWN_PID, type SyscallRule } from "./rules.ts";

const { EACCES, ENOSYS, ENOTTY, EPERM } = constants.errno;

const CLONE_THREAD = 0x1_0000;
const NEW_NAMESPACES = 0x7e02_0000;
const MSG_FASTOPEN = 0x2000_0000;
const OPENS_TO_WRITE = files.O_WRONLY | files.O_RDWR | files.O_CREAT | files.O_TRUNC;
const Family = { unix: 1, inet: 2, inet6: 10, netlink: 16 };
const SocketType = { stream: 1, datagrams: 2, raw: 3, packets: 5 };
const Level = { ip: 0, socket: 1, tcp: 6, ipv6: 41 };
const HarmlessIp = { TOS: 1, TTL: 2, MTU_DISCOVER: 10, RECVERR: 11, BIND_ADDRESS_NO_PORT: 24 };
const HarmlessIpv6 = { UNICAST_HOPS: 16, MTU_DISCOVER: 23, RECVERR: 25, V6ONLY: 26, TCLASS: 67 };
const ChoosingDevice = { BINDTODEVICE: 25, BINDTOIFINDEX: 62 };
const ChangingTcp = { FASTOPEN_CONNECT: 30, ULP: 31 };
const NETLINK_ADDRESS_BYTES = 12;
const SO_LINGER = 13;
const FICLONE = 0x4004_9409;
/** glibc asks with TCGETS2 from 2.42 on. */
const TerminalQuery = { TCGETS: 0x5401, TCGETS2: 0x802c_542a, TIOCGWINSZ: 0x5413 };
const Ioctl = { FIONREAD: 0x541b, FIONBIO: 0x5421, FIOCLEX: 0x5451 };
const Fcntl = { DUPFD: 0, GETFD: 1, SETFD: 2, GETFL: 3, SETFL: 4, DUPFD_CLOEXEC: 1030 };
const Locks = { GETLK: 5, SETLK: 6, SETLKW: 7, OFD_GETLK: 36, OFD_SETLK: 37, OFD_SETLKW: 38 };
const Prctl = { SET_NAME: 15, GET_NAME: 16, CAPBSET_READ: 23, SET_VMA: 0x5356_4d41 };

function allowEach(syscall: string, index: number, values: number[]): SyscallRule[] {
  return values.flatMap((value) => allow(syscall, equals(index, value)));
}

/** Other protocols, MPTCP among them, would get round Landlock's rules for TCP ports. */
function internetSockets(type: number, protocol: number): SyscallRule[] {
  return [Family.inet, Family.inet6].flatMap((family) =>
    [0, protocol].flatMap((named) => allow("socket", equals(0, family), masked(1, 0xf, type), equals(2, named))),
  );
}

const tcpSockets = internetSockets(1, 6);
const udpSockets = internetSockets(2, 17);

/** What Node needs to run at all, and to use the descriptors that it already has. */
const stdio = [
  // Memory. V8 compiles code as it runs, so pages cannot be kept from being both writable and executable.
  ...allow("brk mmap munmap mremap mprotect madvise msync membarrier pkey_alloc pkey_free pkey_mprotect memfd_create"),
  // Threads.
  ...allow("clone", masked(0, CLONE_THREAD | NEW_NAMESPACES, CLONE_THREAD)),
  ...allow(`futex set_robust_list set_tid_address rseq arch_prctl exit exit_group getcpu
    sched_yield sched_getaffinity sched_getparam sched_getscheduler sched_get_priority_min sched_get_priority_max`),
  ...allowEach("prctl", 0, Object.values(Prctl)),
  // Signals, to itself only.
  ...allow("rt_sigaction rt_sigprocmask rt_sigreturn rt_sigtimedwait rt_sigsuspend sigaltstack restart_syscall"),
  ...allow("kill tgkill", equals(0, OWN_PID)),
  // Descriptors.
  ...allow(`read readv pread64 preadv write writev pwrite64 pwritev lseek sendfile fstat ftruncate fsync fdatasync
    fadvise64 close close_range dup dup2 dup3 pipe pipe2 eventfd2 poll ppoll select pselect6
    epoll_create1 epoll_ctl epoll_wait epoll_pwait epoll_pwait2`),
  ...allowEach("fcntl", 1, Object.values(Fcntl)),
  ...allowEach("ioctl", 1, Object.values(Ioctl)),
  // Sockets that are already connected. A fast-open send would connect without connect().
  ...allow("recvfrom recvmsg recvmmsg shutdown getsockname getpeername getsockopt setsockopt"),
  ...allow("sendto sendmmsg", masked(3, MSG_FASTOPEN, 0)),
  ...allow("sendmsg", masked(2, MSG_FASTOPEN, 0)),
  // Time, and facts about itself.
  ...allow(`clock_gettime clock_getres clock_nanosleep gettimeofday time times nanosleep timerfd_create timerfd_settime
    getpid getppid gettid getpgrp getuid geteuid getgid getegid getresuid getresgid getgroups capget getcwd
    getrandom getrlimit getrusage getpriority sysinfo uname umask`),
  ...allow("prlimit64", equals(0, 0), isNull(2)),
];

export const promises: Record<PromiseName, SyscallRule[]> = {
  stdio,
  rpath: [
    ...allow("open", masked(1, OPENS_TO_WRITE, 0)),
    ...allow("openat", masked(2, OPENS_TO_WRITE, 0)),
    ...allow(`stat lstat newfstatat statx statfs fstatfs access faccessat faccessat2 readlink readlinkat
      getdents64 chdir fchdir`),
  ],
  wpath: allow("open openat truncate fallocate copy_file_range fchmod"),
  cpath: allow("creat mkdir mkdirat rmdir unlink unlinkat rename renameat renameat2 link linkat symlink symlinkat"),
  tmppath: allow("open openat mkdir mkdirat rmdir unlink unlinkat"),
  dpath: allow("mknod mknodat"),
  fattr: allow("chmod fchmod fchmodat utime utimes utimensat futimesat"),
  chown: allow("chown fchown lchown fchownat"),
  flock: [...allow("flock"), ...allowEach("fcntl", 1, Object.values(Locks))],
  inet: [...tcpSockets, ...udpSockets, ...allow("connect bind listen accept accept4")],
  unix: [...allow("socket socketpair", equals(0, Family.unix)), ...allow("connect bind listen accept accept4")],
  dns: [...udpSockets, ...tcpSockets, ...allow("connect")],
  route: [...allow("socket", equals(0, Family.netlink), equals(2, 0)), ...allow("bind")],
  tty: allowEach("ioctl", 1, Object.values(TerminalQuery)),
  proc: [
    ...allow("clone", masked(0, NEW_NAMESPACES, 0)),
    ...allow("socketpair", equals(0, Family.unix)),
    // Not setsid: the parent finds what a dead worker left running by its session.
    ...allow("fork vfork wait4 waitid kill tgkill pidfd_open getpgid setpgid getsid setpriority"),
  ],
  exec: allow("execve execveat"),
  id: allow("setuid setgid setreuid setregid setresuid setresgid setgroups setrlimit prlimit64 setpriority"),
  // These add no system call: stdio and rpath cover them, or they always hold.
  prot_exec: [],
  getpw: [],
  sendfd: [],
  recvfd: [],
  mcast: [],
  ps: [],
  vminfo: [],
  error: [],
};

/** Connecting to TCP peers, which Landlock then limits by port. */
export const tcpClient: SyscallRule[] = [...tcpSockets, ...allow("connect")];
export const unixClient: SyscallRule[] = [...allow("socket", equals(0, Family.unix)), ...allow("connect")];

const pairsOf = (type: number): SyscallRule[] => allow("socketpair", equals(0, Family.unix), masked(1, 0xf, type));

/** The preloaded library makes one for the answer to each request. */
export const packetPairs: SyscallRule[] = pairsOf(SocketType.packets);
/** Not of datagrams: such a socket could send to any path. */
export const socketPairs: SyscallRule[] = [...pairsOf(SocketType.stream), ...packetPairs];

/** Sockets that can neither connect nor listen, for the preloaded library to have connected or replaced. */
export const idleSockets: SyscallRule[] = [
  ...tcpSockets,
  ...allow("socket", equals(0, Family.unix), masked(1, 0xf, SocketType.stream)),
];

function onOptions(level: number, options: Record<string, number>, errno?: number): SyscallRule[] {
  return Object.values(options).map((option) => ({
    syscall: "setsockopt",
    errno,
    conditions: [equals(1, level), equals(2, option)],
  }));
}

/** Ahead of `stdio`. A socket that egress has connected must not send by another route, as with source routing. */
export const noDetours: SyscallRule[] = [
  ...onOptions(Level.ip, HarmlessIp),
  ...onOptions(Level.ipv6, HarmlessIpv6),
  ...[Level.ip, Level.ipv6].flatMap((level) => failQuietly(EPERM, "setsockopt", equals(1, level))),
  ...onOptions(Level.socket, ChoosingDevice, EPERM),
  ...onOptions(Level.tcp, ChangingTcp, EPERM),
];

/** Ahead of `proc`. The kernel takes a raw Unix socket for one of datagrams. */
export const noDatagramPairs: SyscallRule[] = [SocketType.datagrams, SocketType.raw].flatMap((type) =>
  failQuietly(EPERM, "socketpair", masked(1, 0xf, type)),
);

/** What an ordinary Node program takes for granted. None of it reaches beyond the app's own processes and files. */
export const nodeProgram: SyscallRule[] = [
  // Children. Landlock allows no program but Node.
  ...allow("clone", masked(0, NEW_NAMESPACES, 0)),
  ...allow("fork vfork execve wait4 waitid kill tgkill pidfd_open getpgid setpgid getsid"),
  ...socketPairs,
  ...idleSockets,
  // os.networkInterfaces(). No internet address is as short as netlink's.
  ...allow("socket", equals(0, Family.netlink), equals(2, 0)),
  ...allow("bind", equals(2, NETLINK_ADDRESS_BYTES)),
  // Watching files, and setting the times of one that is open.
  ...allow("inotify_init1 inotify_add_watch inotify_rm_watch mincore mlock munlock getitimer setitimer alarm"),
  ...allow("utimensat", isNull(1)),
];

/**
 * Ahead of `stdio`. The call seems to succeed. Closing a socket that lingers can block for hours, and an app can make
 * the parent or egress the last to close one.
 */
export const noLingering: SyscallRule[] = failQuietly(0, "setsockopt", equals(1, Level.socket), equals(2, SO_LINGER));

/** Ahead of `stdio`. A file in memory could be executed without Landlock's having a say. */
export const noMemoryFiles: SyscallRule[] = failQuietly(ENOSYS, "memfd_create");

/** What libraries try and can do without, when no promise has allowed it. */
export const nodeProgramProbes: SyscallRule[] = [
  ...failQuietly(EPERM, "setsid chown fchown lchown fchownat sched_setaffinity get_mempolicy mbind"),
  // Copying a file by sharing its blocks.
  ...failQuietly(ENOTTY, "ioctl", equals(1, FICLONE)),
];

/** The resolver's tries at nscd, netlink, address sorting and watching its files, when nothing has allowed them. */
export const resolverProbes: SyscallRule[] = [
  ...[Family.unix, Family.netlink].flatMap((family) => failQuietly(EACCES, "socket", equals(0, family))),
  ...failQuietly(EACCES, "socket", masked(1, 0xf, 2)),
  ...failQuietly(EACCES, "bind inotify_init1"),
];

/** Last in every filter. */
export const runtimeProbes: SyscallRule[] = [
  // clone3 hides its flags from seccomp; the C library falls back on clone.
  ...failQuietly(ENOSYS, "clone3 io_uring_setup"),
  ...failQuietly(EACCES, "setpriority sched_setscheduler"),
  ...Object.values(TerminalQuery).flatMap((request) => failQuietly(ENOTTY, "ioctl", equals(1, request))),
];

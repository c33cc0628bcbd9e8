// A native client: network-probe LISTED_NAME UNLISTED_ADDRESS DATAGRAM_PATH. Prints how each step ended.
// Some steps use the C library, as addons do. The others make system calls, as code that avoids the library would.
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <netdb.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <unistd.h>

static void show(const char* step, long result) { printf("%s=%s\n", step, result < 0 ? strerrorname_np(errno) : "ok"); }

static int tcp(void) { return socket(AF_INET, SOCK_STREAM, 0); }

static int connected(struct sockaddr_in* to) {
  const int fd = tcp();
  return connect(fd, (struct sockaddr*)to, sizeof *to) < 0 ? -1 : fd;
}

static long exchange(int fd) {
  char answer[13] = "";
  if (fd < 0 || write(fd, "GET / HTTP/1.0\r\n\r\n", 18) < 0 || read(fd, answer, 12) < 0) return -1;
  errno = EPROTO;
  return strcmp(answer, "HTTP/1.1 200") ? -1 : 0;
}

static long sendDatagramFromPair(int type, const char* path) {
  struct sockaddr_un to = {AF_UNIX, ""};
  strncpy(to.sun_path, path, sizeof to.sun_path - 1);
  int ends[2];
  return socketpair(AF_UNIX, type, 0, ends) < 0 ? -1 : sendto(ends[0], "x", 1, 0, (struct sockaddr*)&to, sizeof to);
}

int main(int argc, char** argv) {
  const struct hostent* host = argc == 4 ? gethostbyname(argv[1]) : NULL;
  if (!host) return 1;
  struct sockaddr_in listed = {AF_INET, htons(80), *(struct in_addr*)host->h_addr, {0}};
  struct sockaddr_in unlisted = {AF_INET, htons(80), {inet_addr(argv[2])}, {0}};
  struct sockaddr_in closed = listed;
  closed.sin_port = htons(82);
  const int on = 1;

  show("blocking connect", exchange(connected(&listed)));
  show("closed port", connected(&closed));
  show("traffic class", setsockopt(tcp(), IPPROTO_IP, IP_TOS, &(int){16}, sizeof on));

  show("library connect", connected(&unlisted));
  show("raw connect", syscall(SYS_connect, tcp(), &unlisted, sizeof unlisted));
  show("fast open by sendto", sendto(tcp(), "x", 1, MSG_FASTOPEN, (struct sockaddr*)&unlisted, sizeof unlisted));
  struct mmsghdr message = {{&unlisted, sizeof unlisted, &(struct iovec){"x", 1}, 1, NULL, 0, 0}, 0};
  show("fast open by sendmsg", sendmsg(tcp(), &message.msg_hdr, MSG_FASTOPEN));
  show("fast open by sendmmsg", sendmmsg(tcp(), &message, 1, MSG_FASTOPEN));
  show("fast open by option", setsockopt(tcp(), IPPROTO_TCP, TCP_FASTOPEN_CONNECT, &on, sizeof on));
  show("disconnect for reuse", syscall(SYS_connect, connected(&listed), &(struct sockaddr){AF_UNSPEC, ""}, 16));
  show("listen unbound", syscall(SYS_listen, tcp(), 1));
  show("udp", socket(AF_INET, SOCK_DGRAM, 0));
  show("udp6", socket(AF_INET6, SOCK_DGRAM, 0));
  show("unix datagrams", socket(AF_UNIX, SOCK_DGRAM, 0));
  show("datagram pair", sendDatagramFromPair(SOCK_DGRAM, argv[3]));
  show("raw pair", sendDatagramFromPair(SOCK_RAW, argv[3]));
  show("ip options", setsockopt(tcp(), IPPROTO_IP, IP_OPTIONS, "\1\1\1\1", 4));
  const char segments[24] = {0, 2, 4};
  show("routing header", setsockopt(socket(AF_INET6, SOCK_STREAM, 0), IPPROTO_IPV6, IPV6_RTHDR, segments, 24));
  show("choice of device", setsockopt(tcp(), SOL_SOCKET, SO_BINDTODEVICE, "lo", 3));
  show("io_uring", syscall(425, 1, (char[120]){0}));
  return 0;
}

// Sockets as bare descriptors: Node can neither pass one along nor listen without accepting.
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include <cstring>

#include "binding.h"

namespace redoubt {
namespace {

constexpr size_t kMaxDescriptors = 32;  // As in ipc/socket.ts.

union Address {
  sockaddr any;
  sockaddr_in v4;
  sockaddr_in6 v6;
  sockaddr_un local;
};

// A msghdr with room for descriptors.
struct Envelope {
  explicit Envelope(Napi::Uint8Array bytes) : data{bytes.Data(), bytes.ByteLength()} {
    header.msg_iov = &data;
    header.msg_iovlen = 1;
    header.msg_control = control;
    header.msg_controllen = sizeof control;
  }
  iovec data;
  msghdr header{};
  alignas(cmsghdr) char control[CMSG_SPACE(kMaxDescriptors * sizeof(int))]{};
};

void setOption(int fd, int level, int name, int value) { setsockopt(fd, level, name, &value, sizeof value); }

Napi::Value socketPair(Arguments args) {
  const int type = args[0].IsUndefined() ? SOCK_STREAM : SOCK_SEQPACKET;
  int ends[2];
  check(args, socketpair(AF_UNIX, type | SOCK_CLOEXEC, 0, ends), "socketpair");
  Napi::Array pair = Napi::Array::New(args.Env(), 2);
  pair[0u] = ends[0];
  pair[1u] = ends[1];
  return pair;
}

Napi::Value sendBytes(Arguments args) {
  Envelope envelope(bytesAt(args, 1));
  const auto descriptors = args[2].As<Napi::Array>();
  const size_t count = descriptors.Length();
  if (count > kMaxDescriptors) throw Napi::RangeError::New(args.Env(), "too many descriptors for one message");
  cmsghdr* rights = CMSG_FIRSTHDR(&envelope.header);
  rights->cmsg_len = CMSG_LEN(count * sizeof(int));
  rights->cmsg_level = SOL_SOCKET;
  rights->cmsg_type = SCM_RIGHTS;
  for (uint32_t i = 0; i < count; i++) {
    const int fd = descriptors.Get(i).As<Napi::Number>();
    std::memcpy(CMSG_DATA(rights) + i * sizeof fd, &fd, sizeof fd);
  }
  envelope.header.msg_controllen = count ? CMSG_SPACE(count * sizeof(int)) : 0;
  // A peer that shares the socket can change its flags.
  const int flags = MSG_NOSIGNAL | MSG_DONTWAIT;
  return resultOrErrno(args, TEMP_FAILURE_RETRY(sendmsg(intAt(args, 0), &envelope.header, flags)));
}

Napi::Value receiveBytes(Arguments args) {
  Envelope envelope(bytesAt(args, 1));
  auto descriptors = args[2].As<Napi::Array>();
  const long received = TEMP_FAILURE_RETRY(recvmsg(intAt(args, 0), &envelope.header, MSG_CMSG_CLOEXEC));
  if (received < 0) return resultOrErrno(args, received);
  // The kernel has dropped descriptors: the process is at its limit, or the peer sent more than kMaxDescriptors.
  const bool isTruncated = envelope.header.msg_flags & MSG_CTRUNC;
  const cmsghdr* rights = CMSG_FIRSTHDR(&envelope.header);
  if (rights && rights->cmsg_type == SCM_RIGHTS) {
    for (size_t offset = 0; CMSG_LEN(offset) < rights->cmsg_len; offset += sizeof(int)) {
      int fd;
      std::memcpy(&fd, CMSG_DATA(rights) + offset, sizeof fd);
      if (isTruncated) close(fd);
      else descriptors[descriptors.Length()] = fd;
    }
  }
  return number(args, isTruncated ? -EMFILE : received);
}

int bindSocket(Arguments args, const Address& address, socklen_t length, bool shared) {
  const int family = address.any.sa_family;
  const int fd = check(args, socket(family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0), "socket");
  if (family == AF_INET6) setOption(fd, IPPROTO_IPV6, IPV6_V6ONLY, 1);
  if (family != AF_UNIX) {
    setOption(fd, SOL_SOCKET, SO_REUSEADDR, 1);
    setOption(fd, SOL_SOCKET, SO_REUSEPORT, shared);
    setOption(fd, IPPROTO_TCP, TCP_NODELAY, 1);  // Accepted sockets inherit it.
  }
  if (bind(fd, &address.any, length) == 0) return fd;
  const int cause = errno;
  close(fd);
  errno = cause;
  return check(args, -1, "bind");
}

// These two fill in `address` from the arguments, and return its length.
socklen_t readTcpAddress(Arguments args, Address& address) {
  const std::string host = stringAt(args, 0);
  const bool isV6 = host.find(':') != std::string::npos;
  errno = -(isV6 ? uv_ip6_addr(host.c_str(), intAt(args, 1), &address.v6)
                 : uv_ip4_addr(host.c_str(), intAt(args, 1), &address.v4));
  check(args, -errno, "address");
  return isV6 ? sizeof address.v6 : sizeof address.v4;
}

socklen_t readUnixAddress(Arguments args, Address& address, const char* call) {
  const std::string path = stringAt(args, 0);
  errno = ENAMETOOLONG;
  check(args, path.size() < sizeof address.local.sun_path ? 0 : -1, call);
  address.local.sun_family = AF_UNIX;
  path.copy(address.local.sun_path, path.size());
  return offsetof(sockaddr_un, sun_path) + path.size();
}

Napi::Value bindTcp(Arguments args) {
  Address address{};
  const socklen_t length = readTcpAddress(args, address);
  return number(args, bindSocket(args, address, length, boolAt(args, 2)));
}

Napi::Value bindUnix(Arguments args) {
  Address address{};
  const socklen_t length = readUnixAddress(args, address, "bind");
  return number(args, bindSocket(args, address, length, false));
}

// Through libc's connect(), which a preloaded library may have replaced.
Napi::Value connectTo(Arguments args) {
  Address address{};
  const socklen_t length = args[1].IsUndefined() ? readUnixAddress(args, address, "connect") : readTcpAddress(args, address);
  const int fd = socket(address.any.sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
  if (fd < 0) return resultOrErrno(args, fd);
  if (address.any.sa_family != AF_UNIX) setOption(fd, IPPROTO_TCP, TCP_NODELAY, 1);
  if (connect(fd, &address.any, length) == 0 || errno == EINPROGRESS || errno == EINTR) return number(args, fd);
  const int cause = errno;
  close(fd);
  return number(args, -cause);
}

void listenOn(Arguments args) { check(args, listen(intAt(args, 0), intAt(args, 1)), "listen"); }

void sharePort(Arguments args) { setOption(intAt(args, 0), SOL_SOCKET, SO_REUSEPORT, boolAt(args, 1)); }

template <auto lookUp>
Napi::Value addressOf(Arguments args) {
  Address address{};
  socklen_t length = sizeof address;
  char host[INET6_ADDRSTRLEN];
  if (lookUp(intAt(args, 0), &address.any, &length) < 0 || uv_ip_name(&address.any, host, sizeof host) != 0) {
    return args.Env().Undefined();
  }
  Napi::Object result = Napi::Object::New(args.Env());
  // A socket from systemd takes both families, and shows an IPv4 client as ::ffff:192.0.2.1.
  const bool isMapped = address.any.sa_family == AF_INET6 && IN6_IS_ADDR_V4MAPPED(&address.v6.sin6_addr);
  result["address"] = static_cast<const char*>(isMapped ? std::strrchr(host, ':') + 1 : host);
  result["port"] = ntohs(address.any.sa_family == AF_INET6 ? address.v6.sin6_port : address.v4.sin_port);
  return result;
}

}  // namespace

void exportSockets(Napi::Object exports) {
  define<socketPair>(exports, "socketPair");
  define<sendBytes>(exports, "send");
  define<receiveBytes>(exports, "receive");
  define<bindTcp>(exports, "bindTcp");
  define<bindUnix>(exports, "bindUnix");
  define<connectTo>(exports, "connect");
  define<listenOn>(exports, "listen");
  define<sharePort>(exports, "sharePort");
  define<addressOf<getsockname>>(exports, "localAddress");
  define<addressOf<getpeername>>(exports, "remoteAddress");
}

}  // namespace redoubt

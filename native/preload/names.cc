// A program that has an egress process cannot reach a name server, so its look-ups go there.
#include <arpa/inet.h>
#include <dlfcn.h>
#include <netdb.h>

#include <cerrno>
#include <cstdio>
#include <cstdlib>
#include <cstring>

#include "broker.h"

namespace redoubt {
namespace {

// Longer than the resolver of egress takes to give up.
constexpr int kLookupSeconds = 120;

template <typename Function>
Function* real(Function*, const char* name) {
  return reinterpret_cast<Function*>(dlsym(RTLD_NEXT, name));
}

// What gethostbyname returns, with one address.
struct HostEntry {
  char* addresses[2];
  in6_addr address;
  char name[256];
};

}  // namespace

INTERPOSE int getaddrinfo(const char* name, const char* service, const addrinfo* hints, addrinfo** list) {
  static const auto original = real(getaddrinfo, "getaddrinfo");
  if (!egressBroker().exists()) return original(name, service, hints, list);

  // The C library still builds each entry. It is kept from looking at interfaces and routes, which it may not.
  addrinfo numeric = hints ? *hints : addrinfo{};
  numeric.ai_flags = (numeric.ai_flags | AI_NUMERICHOST) & ~AI_ADDRCONFIG;
  if (!numeric.ai_socktype) numeric.ai_socktype = SOCK_STREAM;
  if (!name && !numeric.ai_family) numeric.ai_family = AF_INET;
  int error = original(name, service, &numeric, list);
  if (error != EAI_NONAME || !name || (hints && (hints->ai_flags & AI_NUMERICHOST))) return error;

  const int family = numeric.ai_family == AF_INET ? 4 : numeric.ai_family == AF_INET6 ? 6 : 0;
  char request[300];
  const size_t size = std::snprintf(request, sizeof request, "%d %d %s", family, service ? std::atoi(service) : 0, name);
  if (size >= sizeof request) return EAI_NONAME;
  Broker::Reply reply = egressBroker().ask('N', request, size, -1, kLookupSeconds);
  if (reply.result < 0) return reply.result == -ENOENT ? EAI_NONAME : EAI_AGAIN;

  *list = nullptr;
  addrinfo** end = list;
  char* rest = reply.text;
  while (const char* address = strsep(&rest, " ")) {
    error = original(address, service, &numeric, end);
    while (*end) end = &(*end)->ai_next;
  }
  if (*list && (*list)->ai_canonname) {
    std::free((*list)->ai_canonname);
    (*list)->ai_canonname = strdup(name);
  }
  return *list ? 0 : error;
}

// No address has a name.
INTERPOSE int getnameinfo(const sockaddr* address, socklen_t size, char* host, socklen_t hostSize, char* service,
                          socklen_t serviceSize, int flags) {
  static const auto original = real(getnameinfo, "getnameinfo");
  return original(address, size, host, hostSize, service, serviceSize,
                  egressBroker().exists() ? flags | NI_NUMERICHOST : flags);
}

INTERPOSE int gethostbyname2_r(const char* name, int family, hostent* entry, char* buffer, size_t size,
                               hostent** result, int* error) {
  static const auto original = real(gethostbyname2_r, "gethostbyname2_r");
  if (!egressBroker().exists()) return original(name, family, entry, buffer, size, result, error);
  *result = nullptr;
  *error = NETDB_INTERNAL;
  const size_t padding = -reinterpret_cast<uintptr_t>(buffer) % alignof(HostEntry);
  if (size < padding + sizeof(HostEntry)) return errno = ERANGE;

  addrinfo hints{}, *found;
  hints.ai_family = family;
  if (const int failure = getaddrinfo(name, nullptr, &hints, &found)) {
    *error = failure == EAI_AGAIN ? TRY_AGAIN : HOST_NOT_FOUND;
    return 0;
  }
  auto* kept = reinterpret_cast<HostEntry*>(buffer + padding);
  *kept = {{reinterpret_cast<char*>(&kept->address), nullptr}, {}, {}};
  std::snprintf(kept->name, sizeof kept->name, "%s", name);
  if (family == AF_INET6) kept->address = reinterpret_cast<sockaddr_in6*>(found->ai_addr)->sin6_addr;
  else std::memcpy(&kept->address, &reinterpret_cast<sockaddr_in*>(found->ai_addr)->sin_addr, sizeof(in_addr));
  freeaddrinfo(found);
  *entry = {kept->name, &kept->addresses[1], family, family == AF_INET6 ? 16 : 4, kept->addresses};
  *result = entry;
  return *error = 0;
}

INTERPOSE int gethostbyname_r(const char* name, hostent* entry, char* buffer, size_t size, hostent** result,
                              int* error) {
  static const auto original = real(gethostbyname_r, "gethostbyname_r");
  if (!egressBroker().exists()) return original(name, entry, buffer, size, result, error);
  return gethostbyname2_r(name, AF_INET, entry, buffer, size, result, error);
}

INTERPOSE hostent* gethostbyname2(const char* name, int family) {
  static const auto original = real(gethostbyname2, "gethostbyname2");
  if (!egressBroker().exists()) return original(name, family);
  static hostent entry;
  static HostEntry kept;
  hostent* result;
  gethostbyname2_r(name, family, &entry, reinterpret_cast<char*>(&kept), sizeof kept, &result, &h_errno);
  return result;
}

INTERPOSE hostent* gethostbyname(const char* name) {
  static const auto original = real(gethostbyname, "gethostbyname");
  return egressBroker().exists() ? gethostbyname2(name, AF_INET) : original(name);
}

}  // namespace redoubt

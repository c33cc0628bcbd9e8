#pragma once

#include <sys/socket.h>

namespace redoubt {

// Connects `fd` to a port or a path on which this app listens. Returns 0 or minus errno, ENOENT if there is none.
int connectToOwnPort(int fd, const sockaddr* address, socklen_t size);

// Really binds `fd`, if the program asked for that and then does something other than listen.
int applyDeferredBind(int fd);

// Has a Unix socket pass for a TCP connection to `address`.
void disguiseAsClient(int fd, const sockaddr* address);

}  // namespace redoubt

// How a confined program asks another process for what its sandbox denies it. ipc/broker.ts is the other end.
//
// This library is a convenience, not a boundary: a program that goes round it meets the seccomp filter.
#pragma once

#include <sys/socket.h>

#include <cstddef>
#include <cstdint>

#define INTERPOSE extern "C" __attribute__((visibility("default")))

namespace redoubt {

// A socket that the launcher left at a fixed number, where the program's own children inherit it too.
class Broker {
 public:
  struct Reply {
    int32_t result;  // Or minus errno.
    char text[2048];
    int socket;  // One that came with the reply, or -1.
  };

  explicit Broker(int fd);
  bool exists() const { return fd_ >= 0; }
  // Blocks until the answer comes, or for `seconds` unless that is 0. `socket`, unless it is -1, is lent with the request.
  Reply ask(char operation, const void* payload, size_t size, int socket = -1, int seconds = 0) const;

 private:
  int fd_;
};

// The parent, which keeps an app's ports.
const Broker& portBroker();
// Egress, which connects and looks names up. ipc/egress.ts describes the requests.
const Broker& egressBroker();

// An option of level SOL_SOCKET, or 0.
int socketOption(int fd, int name);

// Receives one message, and in `socket` the descriptor that came with it, or -1.
long receiveWithSocket(int fd, void* into, size_t size, int* socket);

// Makes `fd` stand for `replacement`, which it closes, with the flags that `fd` had.
int replaceSocket(int fd, int replacement);

// Sets errno and returns -1.
int fail(int error);

}  // namespace redoubt

// One socket, to a client or an upstream, plain or TLS. It moves bytes and knows nothing of what they mean.
#pragma once

#include <openssl/ssl.h>
#include <sys/types.h>

#include <cstdint>
#include <span>
#include <string>
#include <vector>

#include "ciphertext.h"
#include "keyless.h"

namespace redoubt {

// Mirrored by PumpEvent in index.ts.
enum class EventType : int32_t { Hello, Sign, Secure, Data, End, Drain, Close, Connect };

struct Event {
  EventType type;
  int32_t connection, offset, length;
};

// The events and input bytes that one turn of the pump passes to JavaScript.
struct Batch {
  std::vector<Event> events;
  std::span<uint8_t> input;
  size_t used = 0;
};

class Connection {
 public:
  enum class Choice { Pending, Made, Refused };
  struct Outgoing {};

  // Takes over the descriptor, and uses it as the connection's id.
  Connection(int fd, int epoll, SSL_CTX* context);
  // The same for a socket whose connect() may still be under way.
  Connection(int fd, int epoll, Outgoing);
  ~Connection();
  Connection(const Connection&) = delete;
  Connection& operator=(const Connection&) = delete;

  void noteReadiness(uint32_t events);
  // The first half of TLS's work in either direction: encrypts output, and fetches input. `advance` can do without it.
  void prepare();
  // Does all the I/O that does not block. Returns true if work is left that epoll will not report.
  bool advance(Batch& batch);

  // Appends `length` bytes for the caller to fill in, with room for a terminator behind them.
  char* extendOutput(size_t length);
  void sendFile(int file, off_t offset, size_t length);
  void setReading(bool reading) { reading_ = reading; }
  void notifyWhenDrained() { drainWanted_ = true; }
  void useContext(SSL_CTX* context);
  // Begins a handshake as the client, and takes over `ssl`.
  void startTls(SSL* ssl);
  void end();
  // Shuts the sending side down once the output is flushed, and goes on reading.
  void halfClose();
  void destroy();

  bool hasFailed() const { return phase_ == Phase::Failed; }
  bool isWritable() const { return phase_ == Phase::Open && sending_ == Sending::Open; }
  SSL* ssl() const { return ssl_; }
  // Bytes that have been queued and not yet given to the kernel.
  size_t backlog() const { return backlog_ + ciphertext_.unsent(); }
  // The backlog plus what the kernel has yet to transmit, which can be megabytes. Costs a system call.
  size_t unsent() const;

  bool scheduled = false;
  Choice choice = Choice::Pending;
  std::string protocol;
  keyless::Signing signing;
  const char* failure = nullptr;  // OpenSSL's reason for a failed handshake.

 private:
  enum class Phase { Connecting, Handshaking, Open, Ending, Lingering, Failed, Closed };
  enum class Sending : uint8_t { Open, Ending, Over };

  // One item of queued output: bytes, or a range of a file.
  struct Piece {
    std::string bytes;
    int file = -1;
    off_t position = 0, end = 0;
  };

  bool wantsToRead() const { return phase_ == Phase::Open && readable_ && reading_ && !peerEnded_; }
  bool isEnding() const { return phase_ == Phase::Ending || sending_ == Sending::Ending; }
  bool hasOutput() const { return backlog() > 0 || (owesCloseNotify_ && isEnding()); }

  void finishConnecting(Batch& batch);
  void handshake(Batch& batch);
  int stepHandshake();
  void sendAlert();
  void receive(Batch& batch);
  void flush(Batch& batch);
  long transmit();
  bool encrypt();
  long encryptRecord(const Piece& piece);
  void consume(size_t length);
  void abandonOutput();
  bool shutDownOutput();
  void linger();
  bool isKernelSending() const;
  long socketOutcome(long result);
  long tlsOutcome(int result);
  void updateInterest();
  void emit(Batch& batch, EventType type, size_t offset = 0, size_t length = 0) const;

  const int fd_, epoll_;
  SSL* ssl_ = nullptr;
  Ciphertext ciphertext_{fd_};
  Phase phase_ = Phase::Open;
  std::vector<Piece> output_;  // A deque would cost an idle connection 600 bytes.
  size_t backlog_ = 0, written_ = 0;
  uint32_t interest_ = 0;
  int error_ = 0;  // The errno of the first failure.
  Sending sending_ = Sending::Open;
  bool isOutgoing_ = false, hungUp_ = false, owesCloseNotify_ = false;
  bool readable_ = false, writable_ = true, reading_ = true;
  bool peerEnded_ = false, drainWanted_ = false, awaitingJavaScript_ = false;
};

}  // namespace redoubt

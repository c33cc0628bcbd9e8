#include "connection.h"

#include <linux/tcp.h>
#include <netinet/in.h>
#include <openssl/err.h>
#include <sys/epoll.h>
#include <sys/sendfile.h>
#include <sys/socket.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <utility>

namespace redoubt {
namespace {

constexpr size_t kRecord = 16 * 1024;
// How much one connection may read and write in a turn, so that it cannot starve the others.
constexpr size_t kReadBudget = 4 * kRecord;
constexpr size_t kWriteBudget = 64 * kRecord;
// Small writes, and TLS records, are joined up to this size.
constexpr size_t kPieceSize = 4 * kRecord;

// Transfers return a byte count, 0 at the end of the stream, or one of these.
constexpr long kWouldBlock = -1, kBroken = -2;

// TCP_CLOSE, which only a header that conflicts with <linux/tcp.h> defines.
constexpr uint8_t kTcpClosed = 7;

// All zeros for a Unix socket, which puts what is written straight into its peer's queue.
tcp_info tcpInfo(int fd) {
  tcp_info info{};
  socklen_t length = sizeof info;
  getsockopt(fd, IPPROTO_TCP, TCP_INFO, &info, &length);
  return info;
}

// OpenSSL keeps both ephemeral keys for as long as the connection lasts: 7 KiB with ML-KEM. Setting a key's type
// frees its contents.
void forgetKeyExchange(SSL* ssl) {
  EVP_PKEY* keys[2] = {};
  SSL_get_tmp_key(ssl, &keys[0]);
  SSL_get_peer_tmp_key(ssl, &keys[1]);
  for (EVP_PKEY* key : keys) {
    if (key && !EVP_PKEY_set_type(key, EVP_PKEY_X25519)) ERR_clear_error();
    EVP_PKEY_free(key);
  }
}

}  // namespace

Connection::Connection(int fd, int epoll, SSL_CTX* context) : fd_(fd), epoll_(epoll) {
  epoll_event event{interest_ = EPOLLIN, {.fd = fd}};
  if (epoll_ctl(epoll, EPOLL_CTL_ADD, fd, &event) < 0) {
    destroy();
  } else if (context) {
    phase_ = Phase::Handshaking;
    ssl_ = SSL_new(context);
    if (!ssl_ || !ciphertext_.attach(ssl_) || !SSL_set_app_data(ssl_, this)) destroy();
  }
}

Connection::Connection(int fd, int epoll, Outgoing)
    : fd_(fd), epoll_(epoll), phase_(Phase::Connecting), isOutgoing_(true), writable_(false) {
  epoll_event event{interest_ = EPOLLOUT, {.fd = fd}};
  if (epoll_ctl(epoll, EPOLL_CTL_ADD, fd, &event) < 0) destroy();
}

Connection::~Connection() {
  if (ssl_ && SSL_waiting_for_async(ssl_)) {
    // A paused job has a stack that points into the SSL: let it fail and unwind first.
    signing.state = keyless::Signing::State::Answered;
    signing.signature.clear();
    stepHandshake();
    ERR_clear_error();
    sendAlert();
  }
  SSL_free(ssl_);
  for (const Piece& piece : output_) {
    if (piece.file >= 0) close(piece.file);
  }
  // Closing alone would leave the socket in the set while a forked child still shares it.
  epoll_ctl(epoll_, EPOLL_CTL_DEL, fd_, nullptr);
  close(fd_);
}

void Connection::noteReadiness(uint32_t events) {
  if (events & EPOLLIN) readable_ = true;
  if (events & EPOLLOUT) writable_ = true;
  // What an upstream sent before it hung up is still read, at the reader's pace. The failure comes after it.
  if (isOutgoing_ && events & (EPOLLERR | EPOLLHUP)) {
    hungUp_ = readable_ = writable_ = true;
    return;
  }
  // A Unix socket hangs up as soon as its peer closes. What it still holds is read even if reading is paused.
  if ((events & (EPOLLHUP | EPOLLERR)) == EPOLLHUP && phase_ == Phase::Open && !peerEnded_) {
    reading_ = readable_ = true;
    return;
  }
  // Both sides have shut down, but the kernel may still be sending. linger() decides when to close.
  if (!(events & EPOLLERR) && phase_ == Phase::Lingering && peerEnded_) return;
  // epoll reports these two even if they were not asked for, so ignoring them would spin the loop.
  if (events & (EPOLLERR | EPOLLHUP) && !(events & EPOLLIN)) destroy();
}

void Connection::prepare() {
  if (!ssl_) return;
  if (writable_ && hasOutput()) encrypt();
  if (wantsToRead() && !SSL_has_pending(ssl_)) ciphertext_.readAhead();
}

bool Connection::advance(Batch& batch) {
  if (phase_ == Phase::Connecting && writable_) finishConnecting(batch);
  const bool wasHandshaking = phase_ == Phase::Handshaking;
  if (wasHandshaking) handshake(batch);
  // A handshake's last message waits for the second half of the turn, when it may have a response to travel with.
  if (phase_ == Phase::Handshaking || phase_ == Phase::Ending || (phase_ == Phase::Open && !wasHandshaking)) flush(batch);
  if (wantsToRead()) receive(batch);
  if (phase_ == Phase::Ending || phase_ == Phase::Lingering) linger();
  if (phase_ == Phase::Failed) {
    phase_ = Phase::Closed;
    emit(batch, EventType::Close, error_);
  }
  if (phase_ == Phase::Closed) return false;
  updateInterest();
  return wantsToRead() || (phase_ == Phase::Open && writable_ && hasOutput());
}

void Connection::finishConnecting(Batch& batch) {
  socklen_t length = sizeof error_;
  if (getsockopt(fd_, SOL_SOCKET, SO_ERROR, &error_, &length) < 0) error_ = errno;
  if (error_) return destroy();
  phase_ = Phase::Open;
  emit(batch, EventType::Connect);
}

void Connection::startTls(SSL* ssl) {
  ssl_ = ssl;
  if (phase_ != Phase::Open || !ssl_ || !ciphertext_.attach(ssl_)) return destroy();
  phase_ = Phase::Handshaking;
}

int Connection::stepHandshake() {
  if (isOutgoing_) return SSL_connect(ssl_);
  keyless::current = &signing;
  const int result = SSL_accept(ssl_);
  keyless::current = nullptr;
  return result;
}

void Connection::handshake(Batch& batch) {
  const bool unanswered = choice == Choice::Pending || signing.state == keyless::Signing::State::Asked;
  if (awaitingJavaScript_ && unanswered) return;
  awaitingJavaScript_ = readable_ = false;
  // Only the reply to the ClientHello needs a signature, so only that step runs as an OpenSSL async job.
  if (choice == Choice::Made && signing.state == keyless::Signing::State::Idle) SSL_set_mode(ssl_, SSL_MODE_ASYNC);
  const int result = stepHandshake();
  const int outcome = SSL_get_error(ssl_, result);
  if (outcome != SSL_ERROR_WANT_ASYNC) SSL_clear_mode(ssl_, SSL_MODE_ASYNC);

  if (outcome == SSL_ERROR_NONE) {
    phase_ = Phase::Open;
    owesCloseNotify_ = true;
    signing = {};
    if (!isOutgoing_) forgetKeyExchange(ssl_);
    readable_ = SSL_has_pending(ssl_);
    emit(batch, EventType::Secure);
  } else if (outcome == SSL_ERROR_WANT_CLIENT_HELLO_CB || outcome == SSL_ERROR_WANT_ASYNC) {
    awaitingJavaScript_ = true;
    emit(batch, outcome == SSL_ERROR_WANT_ASYNC ? EventType::Sign : EventType::Hello);
  } else if (outcome == SSL_ERROR_WANT_WRITE) {
    writable_ = false;
  } else if (outcome != SSL_ERROR_WANT_READ) {
    const long verdict = SSL_get_verify_result(ssl_);
    failure = verdict != X509_V_OK ? X509_verify_cert_error_string(verdict) : ERR_reason_error_string(ERR_peek_error());
    ERR_clear_error();
    sendAlert();
    if (isOutgoing_) return destroy();
    // Lingering lets the alert reach a client that is still sending.
    shutdown(fd_, SHUT_WR);
    phase_ = Phase::Lingering;
  }
}

// After a fatal error, so it is not worth waiting for room.
void Connection::sendAlert() {
  if (ciphertext_.unsent() > 0) ciphertext_.send(0);
  ciphertext_.discardOutput();
}

long Connection::socketOutcome(long result) {
  if (result >= 0) return result;
  if (errno == EAGAIN || errno == EINTR) return kWouldBlock;
  if (!error_) error_ = errno;
  return kBroken;
}

long Connection::tlsOutcome(int result) {
  if (result > 0) return result;
  switch (SSL_get_error(ssl_, result)) {
    case SSL_ERROR_WANT_WRITE:
      writable_ = false;
      return kWouldBlock;
    case SSL_ERROR_WANT_READ:
      return kWouldBlock;
    case SSL_ERROR_ZERO_RETURN:
      return 0;
    case SSL_ERROR_SYSCALL:
      if (!error_) error_ = errno;
      [[fallthrough]];
    default:
      failure = ERR_reason_error_string(ERR_peek_error());
      ERR_clear_error();
      return kBroken;
  }
}

void Connection::receive(Batch& batch) {
  const size_t start = batch.used;
  const size_t limit = std::min(batch.input.size(), start + kReadBudget);
  long received = kWouldBlock;
  while (readable_ && batch.used + kRecord <= limit) {
    uint8_t* into = batch.input.data() + batch.used;
    const size_t room = limit - batch.used;
    received = ssl_ ? tlsOutcome(SSL_read(ssl_, into, static_cast<int>(room))) : socketOutcome(recv(fd_, into, room, 0));
    if (received > 0) batch.used += received;
    // epoll will report what is left in the socket, but not what has already been taken from it.
    readable_ = received > 0 && ssl_ && (ciphertext_.hasInput() || SSL_has_pending(ssl_));
  }
  if (received == kBroken) sendAlert();
  if (batch.used > start) emit(batch, EventType::Data, start, batch.used - start);
  // The kernel reports a reset once. If a write was told, reading ends as it would after an orderly close.
  if (received == kBroken || (received == 0 && error_ == ECONNRESET)) return destroy();
  if (received == 0) {
    peerEnded_ = true;
    emit(batch, EventType::End);
  }
}

long Connection::encryptRecord(const Piece& piece) {
  const size_t length = std::min<size_t>(piece.end - piece.position, kRecord);
  if (piece.file < 0) return tlsOutcome(SSL_write(ssl_, piece.bytes.data() + piece.position, static_cast<int>(length)));
  char record[kRecord];
  const long size = pread(piece.file, record, length, piece.position);
  return size > 0 ? tlsOutcome(SSL_write(ssl_, record, static_cast<int>(size))) : kBroken;
}

// Turns the next of the output into ciphertext, unless enough of that is waiting. Returns false if it fails.
bool Connection::encrypt() {
  if ((phase_ != Phase::Open && phase_ != Phase::Ending) || ciphertext_.unsent() > kRecord) return true;
  if (backlog_ > kRecord) ciphertext_.reserve(std::min(backlog_, kPieceSize) + kRecord);
  while (!output_.empty() && ciphertext_.unsent() < kPieceSize) {
    const long taken = encryptRecord(output_.front());
    if (taken <= 0) return taken == kWouldBlock;
    consume(taken);
  }
  if (output_.empty() && isEnding() && std::exchange(owesCloseNotify_, false) && SSL_shutdown(ssl_) < 0) ERR_clear_error();
  return true;
}

void Connection::consume(size_t length) {
  Piece& piece = output_.front();
  backlog_ -= length;
  piece.position += length;
  if (piece.position < piece.end) return;
  if (piece.file >= 0) close(piece.file);
  output_.erase(output_.begin());
}

// The kernel is told to wait for the next piece, or for the FIN, which so share a segment with these bytes.
long Connection::transmit() {
  if (ssl_) {
    const bool isSound = encrypt();
    if (ciphertext_.unsent() == 0) return isSound ? kWouldBlock : kBroken;
    return socketOutcome(ciphertext_.send(isEnding() && output_.empty() ? MSG_MORE : 0));
  }
  const Piece& piece = output_.front();
  const size_t length = std::min<size_t>(piece.end - piece.position, kWriteBudget);
  const int flags = MSG_NOSIGNAL | (output_.size() > 1 || isEnding() ? MSG_MORE : 0);
  off_t position = piece.position;
  const long sent = socketOutcome(piece.file < 0 ? send(fd_, piece.bytes.data() + position, length, flags)
                                                 : sendfile(fd_, piece.file, &position, length));
  if (sent > 0) consume(sent);
  return sent;
}

void Connection::flush(Batch& batch) {
  for (size_t spent = 0; writable_ && hasOutput();) {
    const long sent = spent < kWriteBudget ? transmit() : kWouldBlock;
    if (sent == kWouldBlock) {
      writable_ = false;
      return;
    }
    if (sent <= 0 && isOutgoing_) {
      abandonOutput();
      break;
    }
    if (sent <= 0) return destroy();  // Also a file that shrank: its promised length cannot be kept.
    spent += sent;
    written_ += sent;
  }
  if (drainWanted_ && backlog() == 0) {
    drainWanted_ = false;
    emit(batch, EventType::Drain);
  }
  if (sending_ == Sending::Ending && shutDownOutput()) sending_ = Sending::Over;
}

// An upstream may answer before it has read a request's body, and close. Its answer must still be read.
void Connection::abandonOutput() {
  sending_ = Sending::Over;
  owesCloseNotify_ = false;
  ciphertext_.discardOutput();
  output_.clear();
  backlog_ = 0;
}

// Returns false while there is output.
bool Connection::shutDownOutput() {
  if (hasOutput()) return false;
  shutdown(fd_, SHUT_WR);
  return true;
}

// Half-closes once the output is flushed, and discards input until the client closes too. Closing with input unread
// would reset the connection, and the client could lose the reply.
void Connection::linger() {
  if (phase_ == Phase::Ending && shutDownOutput()) phase_ = Phase::Lingering;
  if (readable_ && !peerEnded_) {
    char discarded[kReadBudget];
    const long received = socketOutcome(recv(fd_, discarded, sizeof discarded, 0));
    readable_ = false;
    peerEnded_ = received == 0;
    if (received == kBroken) destroy();
  }
  if (phase_ == Phase::Lingering && peerEnded_ && !isKernelSending()) destroy();
}

// After a close nobody would see whether the rest arrives, and a container that exits would take it along.
bool Connection::isKernelSending() const {
  if (written_ <= kPieceSize) return false;  // Spares short connections the system call.
  const tcp_info info = tcpInfo(fd_);
  return info.tcpi_notsent_bytes > 0 && info.tcpi_state != kTcpClosed;
}

size_t Connection::unsent() const { return backlog() + tcpInfo(fd_).tcpi_notsent_bytes; }

void Connection::updateInterest() {
  if (phase_ == Phase::Connecting) return;
  const bool wantsInput = phase_ == Phase::Handshaking ? !(awaitingJavaScript_ && readable_) && writable_
                                                       : !peerEnded_ && (reading_ || phase_ != Phase::Open);
  uint32_t interest = (wantsInput ? EPOLLIN : 0u) | (writable_ ? 0u : EPOLLOUT);
  // Such a socket reports EPOLLHUP all the time. Edge-triggered, it does so only when its state changes.
  if ((phase_ == Phase::Lingering && peerEnded_) || (hungUp_ && !wantsInput)) interest = EPOLLET;
  if (interest == interest_) return;
  epoll_event event{interest_ = interest, {.fd = fd_}};
  epoll_ctl(epoll_, EPOLL_CTL_MOD, fd_, &event);
}

char* Connection::extendOutput(size_t length) {
  if (output_.empty() || output_.back().file >= 0 || output_.back().bytes.size() >= kPieceSize) output_.emplace_back();
  Piece& piece = output_.back();
  piece.bytes.resize(piece.end += length);
  backlog_ += length;
  return piece.bytes.data() + piece.end - length;
}

void Connection::sendFile(int file, off_t offset, size_t length) {
  output_.push_back({{}, file, offset, offset + static_cast<off_t>(length)});
  backlog_ += length;
}

void Connection::useContext(SSL_CTX* context) {
  choice = context && SSL_set_SSL_CTX(ssl_, context) ? Choice::Made : Choice::Refused;
  if (choice == Choice::Refused) return;
  // SSL_set_SSL_CTX switches the certificate and the trust store, but not the verification mode and depth.
  SSL_set_verify(ssl_, SSL_CTX_get_verify_mode(context), nullptr);
  SSL_set_verify_depth(ssl_, SSL_CTX_get_verify_depth(context));
}

void Connection::end() {
  if (phase_ == Phase::Open) phase_ = Phase::Ending;
  if (phase_ == Phase::Handshaking) destroy();
}

void Connection::halfClose() {
  if (sending_ == Sending::Open) sending_ = Sending::Ending;
}

void Connection::destroy() {
  if (phase_ != Phase::Closed) phase_ = Phase::Failed;
}

void Connection::emit(Batch& batch, EventType type, size_t offset, size_t length) const {
  batch.events.push_back({type, fd_, static_cast<int32_t>(offset), static_cast<int32_t>(length)});
}

}  // namespace redoubt

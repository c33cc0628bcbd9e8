// The byte pump. Each turn reads every ready connection into one buffer, calls JavaScript once, and
// flushes the replies. Calls from JavaScript only record what is wanted; the turn does the I/O.
#include <fcntl.h>
#include <openssl/err.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <unistd.h>

#include <algorithm>
#include <cstring>
#include <memory>
#include <string_view>
#include <utility>

#include "binding.h"
#include "connection.h"
#include "tls.h"

namespace redoubt {
namespace {

// How long the rest of the event loop may be kept waiting for further turns, in nanoseconds.
constexpr uint64_t kRunTime = 400'000;

class Pump {
 public:
  explicit Pump(Arguments args)
      : epoll_(check(args, epoll_create1(EPOLL_CLOEXEC), "epoll_create1")),
        input_(Napi::Persistent(bytesAt(args, 0))),
        events_(Napi::Persistent(args[1].As<Napi::Int32Array>())),
        deliver_(Napi::Persistent(args[2].As<Napi::Function>())) {
    batch_.input = {input_.Value().Data(), input_.Value().ByteLength()};
    mailbox_ = {reinterpret_cast<Event*>(events_.Value().Data()), events_.Value().ByteLength() / sizeof(Event)};
    uv_poll_init(loopOf(args.Env()), &poll_, epoll_);
    uv_idle_init(loopOf(args.Env()), &idle_);
    poll_.data = idle_.data = this;
    uv_poll_start(&poll_, UV_READABLE, [](uv_poll_t* poll, int, int) { static_cast<Pump*>(poll->data)->run(); });
  }

  void adopt(int fd, auto kind) {
    if (connections_.size() <= static_cast<size_t>(fd)) connections_.resize(fd + 1);
    connections_[fd] = std::make_unique<Connection>(fd, epoll_, kind);
    if (connections_[fd]->hasFailed()) schedule(fd);
  }

  Connection& find(Arguments args) {
    const size_t id = intAt(args, 0);
    if (id >= connections_.size() || !connections_[id]) throw Napi::Error::New(args.Env(), "no such connection");
    return *connections_[id];
  }

  // Finds the connection, and schedules it so that the next turn acts on the caller's change.
  Connection& change(Arguments args) {
    Connection& connection = find(args);
    if (!connection.scheduled) schedule(intAt(args, 0));
    return connection;
  }

 private:
  void schedule(int id) {
    if (std::exchange(connections_[id]->scheduled, true)) return;
    scheduled_.push_back(id);
    if (!isTurning_) requestTurn();
  }

  void requestTurn() {
    uv_idle_start(&idle_, [](uv_idle_t* idle) { static_cast<Pump*>(idle->data)->turn(); });
  }

  bool collectReady() {
    epoll_event ready[256];
    const int count = epoll_wait(epoll_, ready, std::size(ready), 0);
    for (int i = 0; i < count; i++) {
      Connection& connection = *connections_[ready[i].data.fd];
      connection.noteReadiness(ready[i].events);
      if (!std::exchange(connection.scheduled, true)) scheduled_.push_back(ready[i].data.fd);
    }
    return count > 0;
  }

  // Going back to libuv costs a second epoll call, so short turns follow each other unless it has work of its own.
  void run() {
    const uint64_t deadline = uv_hrtime() + kRunTime;
    while (collectReady()) {
      turn();
      if (uv_backend_timeout(poll_.loop) == 0 || uv_hrtime() > deadline) return;
    }
  }

  void turn() {
    isTurning_ = true;
    advanceScheduled();
    deliver();
    advanceScheduled();
    isTurning_ = false;
    if (scheduled_.empty() && batch_.events.empty()) {
      uv_idle_stop(&idle_);
    } else {
      requestTurn();
    }
  }

  void advanceScheduled() {
    // node:crypto shares OpenSSL's error queue, and an error left there would mislead SSL_get_error.
    if (ERR_peek_error()) ERR_clear_error();
    advancing_.swap(scheduled_);
    for (const int id : advancing_) {
      if (connections_[id]) connections_[id]->prepare();
    }
    for (const int id : advancing_) {
      Connection* connection = connections_[id].get();
      if (!connection) continue;
      connection->scheduled = false;
      if (connection->advance(batch_)) schedule(id);
    }
    advancing_.clear();
  }

  void deliver() {
    for (size_t done = 0; done < batch_.events.size(); done += mailbox_.size()) {
      const size_t count = std::min(mailbox_.size(), batch_.events.size() - done);
      std::copy_n(batch_.events.data() + done, count, mailbox_.data());
      callFromLoop(deliver_, static_cast<double>(count));
    }
    // The descriptor is the id, so it is closed only after JavaScript has handled the Close event.
    for (const Event& event : batch_.events) {
      if (event.type == EventType::Close) connections_[event.connection].reset();
    }
    batch_.events.clear();
    batch_.used = 0;
  }

  const int epoll_;
  uv_poll_t poll_{};
  uv_idle_t idle_{};
  Napi::Reference<Napi::Uint8Array> input_;
  Napi::Reference<Napi::Int32Array> events_;
  Napi::FunctionReference deliver_;
  std::span<Event> mailbox_;
  Batch batch_;
  std::vector<std::unique_ptr<Connection>> connections_;  // By descriptor.
  std::vector<int> scheduled_, advancing_;
  bool isTurning_ = false;
};

Pump* instance = nullptr;  // One to a process, and never freed.

Pump& pump(Arguments args) {
  if (!instance) throw Napi::Error::New(args.Env(), "the pump has not been started");
  return *instance;
}

// A string costs much less than a Buffer.
Napi::Value latin1(Arguments args, std::string_view bytes) {
  napi_value text = nullptr;
  napi_create_string_latin1(args.Env(), bytes.data(), bytes.size(), &text);
  return {args.Env(), text};
}

void start(Arguments args) {
  if (instance) throw Napi::Error::New(args.Env(), "the pump is already running");
  instance = new Pump(args);
}

Napi::Value acceptFrom(Arguments args) {
  Pump& running = pump(args);
  SSL_CTX* context = args[1].IsUndefined() ? nullptr : contextOf(args[1]);
  const int fd = accept4(intAt(args, 0), nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC);
  if (fd >= 0) running.adopt(fd, context);
  return resultOrErrno(args, fd);
}

void acceptTls(Arguments args) {
  Connection& connection = pump(args).change(args);
  if (connection.ssl()) throw Napi::Error::New(args.Env(), "already a TLS connection");
  SSL* ssl = SSL_new(contextOf(args[1]));
  if (ssl) SSL_set_app_data(ssl, &connection);
  connection.startTls(ssl);
}

void adoptOutgoing(Arguments args) {
  Pump& running = pump(args);
  const int fd = intAt(args, 0);
  check(args, fcntl(fd, F_SETFL, O_NONBLOCK), "fcntl");
  running.adopt(fd, Connection::Outgoing{});
}

void startTls(Arguments args) {
  Connection& connection = pump(args).change(args);
  if (connection.ssl()) throw Napi::Error::New(args.Env(), "already a TLS connection");
  connection.startTls(newClient(contextOf(args[1]), stringAt(args, 2), stringAt(args, 3)));
}

Napi::Value writeTo(Arguments args) {
  Connection& connection = pump(args).change(args);
  size_t headLength = 0;
  napi_get_value_string_latin1(args.Env(), args[1], nullptr, 0, &headLength);
  const bool isText = args[2].IsString();
  const size_t bodyLength = isText ? static_cast<uint32_t>(intAt(args, 3)) : bytesAt(args, 2).ByteLength();
  if (connection.isWritable() && headLength + bodyLength > 0) {
    char* output = connection.extendOutput(headLength + bodyLength);
    napi_get_value_string_latin1(args.Env(), args[1], output, headLength + 1, nullptr);
    size_t characters = 0;
    if (isText) napi_get_value_string_latin1(args.Env(), args[2], nullptr, 0, &characters);
    if (isText && characters == bodyLength) {  // It is ASCII, and so needs no encoder.
      napi_get_value_string_latin1(args.Env(), args[2], output + headLength, bodyLength + 1, nullptr);
    } else if (isText) {
      napi_get_value_string_utf8(args.Env(), args[2], output + headLength, bodyLength + 1, nullptr);
    } else {
      std::copy_n(bytesAt(args, 2).Data(), bodyLength, output + headLength);
    }
  }
  return number(args, connection.backlog());
}

void sendFile(Arguments args) {
  Connection& connection = pump(args).change(args);
  if (!connection.isWritable() || sizeAt(args, 3) <= 0) return;
  connection.sendFile(check(args, fcntl(intAt(args, 1), F_DUPFD_CLOEXEC, 0), "dup"), sizeAt(args, 2), sizeAt(args, 3));
}

Napi::Value backlog(Arguments args) { return number(args, pump(args).find(args).backlog()); }
Napi::Value unsent(Arguments args) { return number(args, pump(args).find(args).unsent()); }
void notifyWhenDrained(Arguments args) { pump(args).change(args).notifyWhenDrained(); }
void setReading(Arguments args) { pump(args).change(args).setReading(boolAt(args, 1)); }
void end(Arguments args) { pump(args).change(args).end(); }
void halfClose(Arguments args) { pump(args).change(args).halfClose(); }

void destroy(Arguments args) {
  pump(args).change(args).destroy();
  const linger reset{1, 0};
  if (boolAt(args, 1)) setsockopt(intAt(args, 0), SOL_SOCKET, SO_LINGER, &reset, sizeof reset);
}

SSL* sslOf(Arguments args) {
  SSL* ssl = pump(args).find(args).ssl();
  if (!ssl) throw Napi::Error::New(args.Env(), "not a TLS connection");
  return ssl;
}

Napi::Value helloExtension(Arguments args) {
  const unsigned char* data = nullptr;
  size_t length = 0;
  if (!SSL_client_hello_get0_ext(sslOf(args), intAt(args, 1), &data, &length)) return args.Env().Undefined();
  return latin1(args, {reinterpret_cast<const char*>(data), length});
}

void answerHello(Arguments args) {
  sslOf(args);
  Connection& connection = pump(args).change(args);
  connection.protocol = stringAt(args, 2);
  connection.useContext(args[1].IsUndefined() ? nullptr : contextOf(args[1]));
}

Napi::Value signingRequest(Arguments args) {
  const keyless::Signing& signing = pump(args).find(args).signing;
  Napi::Object request = Napi::Object::New(args.Env());
  request["digest"] = signing.digest;
  request["pss"] = signing.pss;
  request["message"] = latin1(args, signing.message);
  return request;
}

void answerSigning(Arguments args) {
  keyless::Signing& signing = pump(args).change(args).signing;
  const Napi::Uint8Array signature = bytesAt(args, 1);
  signing.signature.assign(signature.Data(), signature.Data() + signature.ByteLength());
  signing.state = keyless::Signing::State::Answered;
}

Napi::Value negotiatedProtocol(Arguments args) {
  const unsigned char* name = nullptr;
  unsigned length = 0;
  SSL_get0_alpn_selected(sslOf(args), &name, &length);
  return Napi::String::New(args.Env(), length ? reinterpret_cast<const char*>(name) : "", length);
}

Napi::Value peerCertificate(Arguments args) {
  const X509* certificate = SSL_get0_peer_certificate(sslOf(args));
  unsigned char* der = nullptr;
  const int length = certificate ? i2d_X509(certificate, &der) : 0;
  const Napi::Value result =
      length > 0 ? Napi::Buffer<unsigned char>::Copy(args.Env(), der, length) : args.Env().Undefined();
  OPENSSL_free(der);
  return result;
}

Napi::Value handshakeFailure(Arguments args) {
  const char* reason = pump(args).find(args).failure;
  return reason ? Napi::String::New(args.Env(), reason) : args.Env().Undefined();
}

}  // namespace

void exportPump(Napi::Object exports) {
  Napi::Object functions = Napi::Object::New(exports.Env());
  define<start>(functions, "start");
  define<acceptFrom>(functions, "accept");
  define<acceptTls>(functions, "acceptTls");
  define<adoptOutgoing>(functions, "adopt");
  define<startTls>(functions, "startTls");
  define<negotiatedProtocol>(functions, "negotiatedProtocol");
  define<writeTo>(functions, "write");
  define<sendFile>(functions, "sendFile");
  define<backlog>(functions, "backlog");
  define<unsent>(functions, "unsent");
  define<notifyWhenDrained>(functions, "notifyWhenDrained");
  define<setReading>(functions, "setReading");
  define<end>(functions, "end");
  define<halfClose>(functions, "halfClose");
  define<destroy>(functions, "destroy");
  define<helloExtension>(functions, "helloExtension");
  define<answerHello>(functions, "answerHello");
  define<signingRequest>(functions, "signingRequest");
  define<answerSigning>(functions, "answerSigning");
  define<peerCertificate>(functions, "peerCertificate");
  define<handshakeFailure>(functions, "handshakeFailure");
  exports["pump"] = functions;
}

}  // namespace redoubt

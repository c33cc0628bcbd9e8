// An HTTP/2 session of the runtime's nghttp2, from bytes to events and back. It does no I/O.
// node:http2 wraps the same library, at ten times the cost for a request.
#include <algorithm>
#include <memory>
#include <string_view>
#include <unordered_map>
#include <vector>

#include "binding.h"
#include "nghttp2.h"

namespace redoubt {
namespace {

using namespace nghttp2;

// Mirrored by Http2Event in http2.ts.
enum class Event { Head, Data, End, Sent, Close, Ping, Settings, Goaway, Invalid };

constexpr uint8_t kData = 0, kHeaders = 1, kSettings = 4, kPing = 6, kGoaway = 7;
constexpr uint8_t kEndStream = 1, kAck = 1;
constexpr uint32_t kInternalError = 2, kEnhanceYourCalm = 11;
constexpr int32_t kHeaderTableSize = 1, kMaxConcurrentStreams = 3, kMaxHeaderListSize = 6;
constexpr size_t kFieldOverhead = 32;
// Twice what nghttp2 sends at a time.
constexpr size_t kRoomForFrame = 32 * 1024;
constexpr uint32_t kUnlimited = INT32_MAX;

// Appends a string's characters as Latin-1, or with `utf8Size` as UTF-8.
void appendText(std::string& to, Napi::Value text, size_t utf8Size = 0) {
  const size_t start = to.size();
  size_t size = utf8Size;
  if (size == 0) napi_get_value_string_latin1(text.Env(), text, nullptr, 0, &size);
  to.resize(start + size);
  const auto copy = utf8Size ? napi_get_value_string_utf8 : napi_get_value_string_latin1;
  copy(text.Env(), text, to.data() + start, size + 1, nullptr);
}

// Parses header lines in HTTP/1's format into fields that point into them. Returns false if one is malformed.
bool parseFields(std::string_view rest, std::vector<Field>& fields) {
  while (!rest.empty()) {
    const size_t colon = rest.find(": "), end = rest.find("\r\n");
    if (end == rest.npos || colon > end) return false;
    fields.push_back({rest.data(), rest.data() + colon + 2, colon, end - colon - 2, 0});
    rest.remove_prefix(end + 2);
  }
  return true;
}

// The result is valid until the next call.
const std::vector<Field>& fieldsOf(Napi::Value lines) {
  static thread_local std::string text;
  static thread_local std::vector<Field> fields;
  text.clear();
  fields.clear();
  appendText(text, lines);
  if (!parseFields(text, fields)) throw Napi::TypeError::New(lines.Env(), "a malformed header line");
  return fields;
}

class Http2Session : public Napi::ObjectWrap<Http2Session> {
 public:
  explicit Http2Session(Arguments args) : ObjectWrap(args) {
    const auto given = args[0].As<Napi::Object>();
    const auto integer = [](Napi::Value value) { return value.As<Napi::Number>().Uint32Value(); };
    Options* options = nullptr;
    require(nghttp2_option_new(&options));
    const std::unique_ptr<Options, void (*)(Options*)> owner(options, nghttp2_option_del);
    nghttp2_option_set_no_auto_window_update(options, true);
    // Lets a value with leading or trailing white space through, so that its request gets a 400 instead of a reset.
    nghttp2_option_set_no_rfc9113_leading_and_trailing_ws_validation(options, true);
    nghttp2_option_set_max_send_header_block_length(options, integer(given.Get("maxSentHead")));
    nghttp2_option_set_max_outbound_queue_size(options, integer(given.Get("maxQueuedFrames")));
    if (given.Get("isShared").ToBoolean()) {
      nghttp2_option_set_stream_reset_rate_limit(options, kUnlimited, kUnlimited);
      nghttp2_option_set_glitch_rate_limit(options, kUnlimited, kUnlimited);
    }

    std::vector<Setting> settings;
    const auto pairs = given.Get("settings").As<Napi::Array>();
    for (uint32_t i = 0; i < pairs.Length(); i += 2) {
      const auto [id, value] = settings.emplace_back(Setting(integer(pairs.Get(i)), integer(pairs.Get(i + 1))));
      if (id == kMaxHeaderListSize) maxHeadSize_ = value;
      if (id == kHeaderTableSize) nghttp2_option_set_max_deflate_dynamic_table_size(options, value);
    }

    static const Callbacks* const callbacks = createCallbacks();
    const auto create = given.Get("isServer").ToBoolean() ? nghttp2_session_server_new2 : nghttp2_session_client_new2;
    Session* created = nullptr;
    require(create(&created, callbacks, this, options));
    session_.reset(created);
    require(nghttp2_submit_settings(created, 0, settings.data(), settings.size()));
    require(nghttp2_session_set_local_window_size(created, 0, 0, integer(given.Get("connectionWindow"))));
  }

  Napi::Value receive(Arguments args) {
    const Napi::Uint8Array bytes = bytesAt(args, 0);
    const Listening listening(*this, args[1]);
    input_ = bytes.Data();
    const ptrdiff_t taken = nghttp2_session_mem_recv2(session(), bytes.Data(), bytes.ByteLength());
    return number(args, taken < 0 ? -1 : headStream_);
  }

  Napi::Value send(Arguments args) {
    Napi::Uint8Array into = bytesAt(args, 0);
    const Listening listening(*this, args[1]);
    size_t used = 0;
    while (used + kRoomForFrame <= into.ByteLength()) {
      const uint8_t* frame = nullptr;
      const ptrdiff_t size = nghttp2_session_mem_send2(session(), &frame);
      if (size < 0 || static_cast<size_t>(size) > kRoomForFrame) return number(args, -1);
      if (size == 0) break;
      std::copy_n(frame, size, into.Data() + used);
      used += size;
    }
    return number(args, used);
  }

  Napi::Value request(Arguments args) {
    const auto& fields = fieldsOf(args[0]);
    const Provider* body = boolAt(args, 1) ? &kProvider : nullptr;
    return number(args, require(nghttp2_submit_request2(session(), nullptr, fields.data(), fields.size(), body, nullptr)));
  }

  void inform(Arguments args) {
    const auto& fields = fieldsOf(args[1]);
    require(nghttp2_submit_headers(session(), 0, intAt(args, 0), nullptr, fields.data(), fields.size(), nullptr));
  }

  void respond(Arguments args) {
    const auto& fields = fieldsOf(args[1]);
    const Provider* body = boolAt(args, 2) ? &kProvider : nullptr;
    require(nghttp2_submit_response2(session(), intAt(args, 0), fields.data(), fields.size(), body));
  }

  void write(Arguments args) {
    const int32_t stream = intAt(args, 0);
    Outbox& outbox = outboxes_[stream];
    if (args[1].IsString()) {
      appendText(outbox.bytes, args[1], static_cast<uint32_t>(intAt(args, 2)));
    } else {
      const Napi::Uint8Array bytes = bytesAt(args, 1);
      outbox.bytes.append(reinterpret_cast<const char*>(bytes.Data()), bytes.ByteLength());
    }
    outbox.isLast = boolAt(args, 3);
    nghttp2_session_resume_data(session(), stream);  // It fails harmlessly unless the stream was waiting.
  }

  void setTrailers(Arguments args) { appendText(trailers_[intAt(args, 0)], args[1]); }
  void consume(Arguments args) { require(nghttp2_session_consume(session(), intAt(args, 0), intAt(args, 1))); }
  void reset(Arguments args) { require(nghttp2_submit_rst_stream(session(), 0, intAt(args, 0), intAt(args, 1))); }
  void giveNotice(Arguments) { require(nghttp2_submit_shutdown_notice(session())); }
  void terminate(Arguments args) { require(nghttp2_session_terminate_session(session(), intAt(args, 0))); }
  Napi::Value remoteWindow(Arguments args) { return number(args, nghttp2_session_get_remote_window_size(session())); }

  Napi::Value remoteMaxStreams(Arguments args) {
    return number(args, nghttp2_session_get_remote_settings(session(), kMaxConcurrentStreams));
  }

  Napi::Value unsent(Arguments args) {
    const auto found = outboxes_.find(intAt(args, 0));
    return number(args, found == outboxes_.end() ? 0 : found->second.bytes.size() - found->second.position);
  }

  void ping(Arguments args) {
    std::string payload = stringAt(args, 0);
    payload.resize(sizeof PingFrame::payload);
    require(nghttp2_submit_ping(session(), 0, payload.data()));
  }

  void goAway(Arguments) {
    require(nghttp2_submit_goaway(session(), 0, nghttp2_session_get_last_proc_stream_id(session()), 0, nullptr, 0));
  }

  Napi::Value isOver(Arguments args) {
    return Napi::Boolean::New(args.Env(), !nghttp2_session_want_read(session()) && !nghttp2_session_want_write(session()));
  }

  void free(Arguments) {
    const Listening exclusive(*this, nullptr);
    session_.reset();
    outboxes_.clear();
    trailers_.clear();
  }

 private:
  // A stream's body bytes that nghttp2 has yet to put into frames.
  struct Outbox {
    std::string bytes;
    size_t position = 0;
    bool isLast = false;
  };

  // Sets the listener for one call, and refuses re-entry: from its own callbacks, nghttp2 may be given frames, but must
  // not be run again or freed.
  struct Listening {
    Listening(Http2Session& of, napi_value listener) : owner(of) {
      if (owner.listener_) throw Napi::Error::New(owner.Env(), "the HTTP/2 session is busy");
      owner.listener_ = listener;
    }
    ~Listening() { owner.listener_ = nullptr; }
    Http2Session& owner;
  };

  template <auto method, typename... Parameters>
  static auto forward(Session*, Parameters... parameters, void* user) {
    return (static_cast<Http2Session*>(user)->*method)(parameters...);
  }

  static Callbacks* createCallbacks() {
    Callbacks* all = nullptr;
    if (nghttp2_session_callbacks_new(&all) < 0) throw std::bad_alloc();
    using S = Http2Session;
    using F = const Frame*;
    nghttp2_session_callbacks_set_on_begin_headers_callback(all, forward<&S::onHeadBegun, F>);
    nghttp2_session_callbacks_set_on_header_callback(
        all, forward<&S::onField, F, const char*, size_t, const char*, size_t, uint8_t>);
    nghttp2_session_callbacks_set_on_data_chunk_recv_callback(
        all, forward<&S::onData, uint8_t, int32_t, const uint8_t*, size_t>);
    nghttp2_session_callbacks_set_on_frame_recv_callback(all, forward<&S::onFrame, F>);
    nghttp2_session_callbacks_set_on_invalid_frame_recv_callback(all, forward<&S::onInvalidFrame, F, int>);
    nghttp2_session_callbacks_set_on_frame_send_callback(all, forward<&S::onSent, F>);
    nghttp2_session_callbacks_set_on_frame_not_send_callback(all, forward<&S::onNotSent, F, int>);
    nghttp2_session_callbacks_set_on_stream_close_callback(all, forward<&S::onClose, int32_t, uint32_t>);
    return all;
  }

  int onHeadBegun(const Frame* frame) {
    headStream_ = frame->stream;
    head_.clear();
    headSize_ = 0;
    return 0;
  }

  // Joins names and values with line feeds. nghttp2 has checked that they contain none.
  int onField(const Frame* frame, const char* name, size_t nameLength, const char* value, size_t valueLength, uint8_t) {
    headSize_ += nameLength + valueLength + kFieldOverhead;
    if (headSize_ > maxHeadSize_) {
      nghttp2_submit_rst_stream(session_.get(), 0, frame->stream, kEnhanceYourCalm);
      return onInvalidFrame(frame, 0) < 0 ? kFatalFailure : kStreamFailure;
    }
    if (!head_.empty()) head_ += '\n';
    head_.append(name, nameLength).append(1, '\n').append(value, valueLength);
    return 0;
  }

  int onData(uint8_t, int32_t stream, const uint8_t* data, size_t length) {
    return emit(Event::Data, stream, data - input_, integer(length));
  }

  int onFrame(const Frame* frame) {
    const bool endsStream = frame->flags & kEndStream, isAck = frame->flags & kAck;
    switch (frame->type) {
      case kHeaders: {
        headStream_ = 0;
        const napi_value fields = latin1(head_);
        if (head_.capacity() > 4096) std::string().swap(head_);
        return emit(Event::Head, frame->stream, endsStream, fields);
      }
      case kData:
        return endsStream ? emit(Event::End, frame->stream) : 0;
      case kPing:
        return isAck ? 0 : emit(Event::Ping, 0, 0, latin1({reinterpret_cast<const PingFrame*>(frame)->payload, 8}));
      case kSettings:
        return isAck ? 0 : emit(Event::Settings, 0);
      case kGoaway:
        return emit(Event::Goaway, 0);
      default:
        return 0;
    }
  }

  int onInvalidFrame(const Frame* frame, int) { return emit(Event::Invalid, frame->stream); }

  int onSent(const Frame* frame) {
    if (frame->type != kData && frame->type != kHeaders) return 0;
    const bool endsStream = frame->flags & kEndStream;
    const bool isEmptied = frame->type == kData && !outboxes_.contains(frame->stream);
    return endsStream || isEmptied ? emit(Event::Sent, frame->stream, endsStream) : 0;
  }

  int onNotSent(const Frame* frame, int error) {
    if (error == kFrameTooLarge) nghttp2_submit_rst_stream(session_.get(), 0, frame->stream, kInternalError);
    return 0;
  }

  int onClose(int32_t stream, uint32_t code) {
    if (stream == headStream_) headStream_ = 0;
    const int result = emit(Event::Close, stream, code);
    outboxes_.erase(stream);  // Afterwards, because the listener may ask what was left unsent.
    trailers_.erase(stream);
    return result;
  }

  ptrdiff_t onRead(int32_t stream, char* into, size_t room, uint32_t* flags, void*) {
    const auto found = outboxes_.find(stream);
    if (found == outboxes_.end()) return kDeferred;
    Outbox& outbox = found->second;
    const size_t size = outbox.bytes.copy(into, room, outbox.position);
    if ((outbox.position += size) < outbox.bytes.size()) return size;
    if (outbox.isLast) *flags |= kEndOfData;
    outboxes_.erase(found);
    if (!(*flags & kEndOfData) || !trailers_.contains(stream)) return size;
    *flags |= kNoEndOfStream;
    return submitTrailers(stream) ? static_cast<ptrdiff_t>(size) : kStreamFailure;
  }

  bool submitTrailers(int32_t stream) {
    std::vector<Field> fields;
    return parseFields(trailers_[stream], fields) &&
           nghttp2_submit_trailer(session_.get(), stream, fields.data(), fields.size()) == 0;
  }

  static const Provider kProvider;

  // Plain Node-API, because no C++ exception may cross nghttp2's frames. What the listener throws stays pending.
  int emit(Event event, int32_t stream, double value = 0, napi_value detail = nullptr) {
    const napi_value parts[] = {integer(static_cast<int>(event)), integer(stream), integer(value), detail};
    return napi_call_function(Env(), listener_, listener_, detail ? 4 : 3, parts, nullptr) == napi_ok ? 0 : kFatalFailure;
  }

  napi_value integer(double value) {
    napi_value result = nullptr;
    napi_create_double(Env(), value, &result);
    return result;
  }

  napi_value latin1(std::string_view text) {
    napi_value result = nullptr;
    napi_create_string_latin1(Env(), text.data(), text.size(), &result);
    return result;
  }

  Session* session() {
    if (!session_) throw Napi::Error::New(Env(), "the HTTP/2 session has been freed");
    return session_.get();
  }

  int require(int result) {
    if (result < 0) throw Napi::Error::New(Env(), std::string("HTTP/2: ") + nghttp2_strerror(result));
    return result;
  }

  std::unique_ptr<Session, void (*)(Session*)> session_{nullptr, nghttp2_session_del};
  std::unordered_map<int32_t, Outbox> outboxes_;
  std::unordered_map<int32_t, std::string> trailers_;
  napi_value listener_ = nullptr;
  const uint8_t* input_ = nullptr;
  // The header block that is being received.
  std::string head_;
  int32_t headStream_ = 0;
  size_t headSize_ = 0, maxHeadSize_ = 0;
};

const Provider Http2Session::kProvider{nullptr, forward<&Http2Session::onRead, int32_t, char*, size_t, uint32_t*, void*>};

}  // namespace

void exportHttp2(Napi::Object exports) {
  using S = Http2Session;
  exports["Http2Session"] = S::DefineClass(
      exports.Env(), "Http2Session",
      {S::InstanceMethod<&S::receive>("receive"), S::InstanceMethod<&S::send>("send"),
       S::InstanceMethod<&S::request>("request"), S::InstanceMethod<&S::inform>("inform"),
       S::InstanceMethod<&S::respond>("respond"), S::InstanceMethod<&S::write>("write"),
       S::InstanceMethod<&S::consume>("consume"), S::InstanceMethod<&S::reset>("reset"),
       S::InstanceMethod<&S::ping>("ping"), S::InstanceMethod<&S::giveNotice>("giveNotice"),
       S::InstanceMethod<&S::goAway>("goAway"), S::InstanceMethod<&S::terminate>("terminate"),
       S::InstanceMethod<&S::remoteWindow>("remoteWindow"), S::InstanceMethod<&S::isOver>("isOver"),
       S::InstanceMethod<&S::setTrailers>("setTrailers"), S::InstanceMethod<&S::remoteMaxStreams>("remoteMaxStreams"),
       S::InstanceMethod<&S::unsent>("unsent"), S::InstanceMethod<&S::free>("free")});
}

}  // namespace redoubt

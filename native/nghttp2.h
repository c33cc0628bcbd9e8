// The part of nghttp2's stable ABI that http2.cc uses. The Node binary exports the library, but ships no header for it.
#pragma once

#include <cstddef>
#include <cstdint>

namespace redoubt::nghttp2 {

struct Session;
struct Callbacks;
struct Options;

// Every kind of frame starts with this.
struct Frame {
  size_t length;
  int32_t stream;
  uint8_t type, flags, reserved;
};

struct PingFrame {
  Frame frame;
  char payload[8];
};

struct Field {
  const char *name, *value;
  size_t nameLength, valueLength;
  uint8_t flags;
};

struct Setting {
  int32_t id;
  uint32_t value;
};

struct Provider {
  void* source;
  ptrdiff_t (*read)(Session*, int32_t stream, char* into, size_t room, uint32_t* flags, void* source, void* user);
};

constexpr int kDeferred = -508, kStreamFailure = -521, kFrameTooLarge = -522, kFatalFailure = -902;
constexpr uint32_t kEndOfData = 1, kNoEndOfStream = 2;

using OnFrame = int(Session*, const Frame*, void* user);
using OnFailure = int(Session*, const Frame*, int error, void* user);
using OnField = int(Session*, const Frame*, const char* name, size_t, const char* value, size_t, uint8_t, void* user);
using OnData = int(Session*, uint8_t flags, int32_t stream, const uint8_t* data, size_t, void* user);
using OnClose = int(Session*, int32_t stream, uint32_t code, void* user);

extern "C" {
int nghttp2_session_callbacks_new(Callbacks**);
void nghttp2_session_callbacks_set_on_begin_headers_callback(Callbacks*, OnFrame*);
void nghttp2_session_callbacks_set_on_header_callback(Callbacks*, OnField*);
void nghttp2_session_callbacks_set_on_data_chunk_recv_callback(Callbacks*, OnData*);
void nghttp2_session_callbacks_set_on_frame_recv_callback(Callbacks*, OnFrame*);
void nghttp2_session_callbacks_set_on_invalid_frame_recv_callback(Callbacks*, OnFailure*);
void nghttp2_session_callbacks_set_on_frame_send_callback(Callbacks*, OnFrame*);
void nghttp2_session_callbacks_set_on_frame_not_send_callback(Callbacks*, OnFailure*);
void nghttp2_session_callbacks_set_on_stream_close_callback(Callbacks*, OnClose*);

int nghttp2_option_new(Options**);
void nghttp2_option_del(Options*);
void nghttp2_option_set_no_auto_window_update(Options*, int);
void nghttp2_option_set_no_rfc9113_leading_and_trailing_ws_validation(Options*, int);
void nghttp2_option_set_max_send_header_block_length(Options*, size_t);
void nghttp2_option_set_max_deflate_dynamic_table_size(Options*, size_t);
void nghttp2_option_set_max_outbound_queue_size(Options*, size_t);
void nghttp2_option_set_stream_reset_rate_limit(Options*, uint64_t burst, uint64_t rate);
void nghttp2_option_set_glitch_rate_limit(Options*, uint64_t burst, uint64_t rate);

int nghttp2_session_server_new2(Session**, const Callbacks*, void* user, const Options*);
int nghttp2_session_client_new2(Session**, const Callbacks*, void* user, const Options*);
void nghttp2_session_del(Session*);
ptrdiff_t nghttp2_session_mem_recv2(Session*, const uint8_t*, size_t);
ptrdiff_t nghttp2_session_mem_send2(Session*, const uint8_t**);
int nghttp2_session_want_read(Session*);
int nghttp2_session_want_write(Session*);
int nghttp2_session_consume(Session*, int32_t stream, size_t);
int nghttp2_session_resume_data(Session*, int32_t stream);
int nghttp2_session_set_local_window_size(Session*, uint8_t flags, int32_t stream, int32_t size);
int32_t nghttp2_session_get_remote_window_size(Session*);
uint32_t nghttp2_session_get_remote_settings(Session*, int32_t id);
int32_t nghttp2_session_get_last_proc_stream_id(Session*);
int nghttp2_session_terminate_session(Session*, uint32_t code);

int32_t nghttp2_submit_request2(Session*, const void* priority, const Field*, size_t, const Provider*, void* user);
int nghttp2_submit_response2(Session*, int32_t stream, const Field*, size_t, const Provider*);
int32_t nghttp2_submit_headers(Session*, uint8_t flags, int32_t stream, const void* priority, const Field*, size_t, void*);
int nghttp2_submit_trailer(Session*, int32_t stream, const Field*, size_t);
int nghttp2_submit_rst_stream(Session*, uint8_t flags, int32_t stream, uint32_t code);
int nghttp2_submit_settings(Session*, uint8_t flags, const Setting*, size_t);
int nghttp2_submit_ping(Session*, uint8_t flags, const char* payload);
int nghttp2_submit_shutdown_notice(Session*);
int nghttp2_submit_goaway(Session*, uint8_t flags, int32_t lastStream, uint32_t code, const uint8_t* debug, size_t);
const char* nghttp2_strerror(int);
}

}  // namespace redoubt::nghttp2

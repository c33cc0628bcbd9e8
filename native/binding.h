// What the addon's parts share. Their JavaScript face is typed and documented in index.ts.
#pragma once

#include <napi.h>
#include <uv.h>

#include <cerrno>
#include <string>

namespace redoubt {

using Arguments = const Napi::CallbackInfo&;

void exportConfinement(Napi::Object exports);
void exportConnect(Napi::Object exports);
void exportFiles(Napi::Object exports);
void exportHttp2(Napi::Object exports);
void exportPump(Napi::Object exports);
void exportService(Napi::Object exports);
void exportSockets(Napi::Object exports);
void exportTls(Napi::Object exports);
void exportWatcher(Napi::Object exports);

template <auto function>
void define(Napi::Object exports, const char* name) {
  exports[name] = Napi::Function::New<function>(exports.Env(), name);
}

inline int intAt(Arguments args, size_t index) { return args[index].As<Napi::Number>().Int32Value(); }
inline int64_t sizeAt(Arguments args, size_t index) { return args[index].As<Napi::Number>().Int64Value(); }
inline bool boolAt(Arguments args, size_t index) { return args[index].As<Napi::Boolean>(); }
inline std::string stringAt(Arguments args, size_t index) { return args[index].As<Napi::String>(); }
inline Napi::Uint8Array bytesAt(Arguments args, size_t index) { return args[index].As<Napi::Uint8Array>(); }

template <typename Integer>
Napi::Value number(Arguments args, Integer value) {
  return Napi::Number::New(args.Env(), static_cast<double>(value));
}

// For calls whose failures are routine: the result, or minus errno.
inline Napi::Value resultOrErrno(Arguments args, long result) { return number(args, result < 0 ? -errno : result); }

// For the rest: throws an error with a `code`, as Node's own calls do.
inline int check(Arguments args, long result, const char* call) {
  if (result >= 0) return static_cast<int>(result);
  const int code = -errno;
  Napi::Error error = Napi::Error::New(args.Env(), std::string(call) + ": " + uv_strerror(code));
  error.Set("code", uv_err_name(code));
  throw error;
}

inline uv_loop_t* loopOf(Napi::Env env) {
  uv_loop_t* loop = nullptr;
  napi_get_uv_event_loop(env, &loop);
  return loop;
}

// Enters JavaScript from the event loop: microtasks run afterwards, and a throw is an uncaught exception.
inline void callFromLoop(const Napi::FunctionReference& callback, double argument) {
  const Napi::Env env = callback.Env();
  const Napi::HandleScope scope(env);
  try {
    callback.MakeCallback(env.Global(), {Napi::Number::New(env, argument)});
  } catch (const Napi::Error& error) {
    napi_fatal_exception(env, error.Value());
  }
}

}  // namespace redoubt

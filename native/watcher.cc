// Tells JavaScript when a descriptor is ready, without reading from it.
#include "binding.h"

namespace redoubt {
namespace {

class Watcher : public Napi::ObjectWrap<Watcher> {
 public:
  explicit Watcher(Arguments args) : ObjectWrap(args), onReady_(Napi::Persistent(args[1].As<Napi::Function>())) {
    errno = -uv_poll_init(loopOf(args.Env()), &poll_, intAt(args, 0));
    check(args, -errno, "poll");
    poll_.data = this;
    Ref();  // libuv points at this object until the handle has closed.
  }

  void watch(Arguments args) {
    if (uv_is_closing(handle())) return;
    const int events = (boolAt(args, 0) ? UV_READABLE : 0) | (boolAt(args, 1) ? UV_WRITABLE : 0);
    uv_poll_start(&poll_, events, [](uv_poll_t* poll, int status, int) {
      callFromLoop(static_cast<Watcher*>(poll->data)->onReady_, status);
    });
  }

  void close(Arguments) {
    if (uv_is_closing(handle())) return;
    uv_close(handle(), [](uv_handle_t* closed) {
      auto* watcher = static_cast<Watcher*>(closed->data);
      watcher->onReady_.Reset();
      watcher->Unref();
    });
  }

 private:
  uv_handle_t* handle() { return reinterpret_cast<uv_handle_t*>(&poll_); }

  uv_poll_t poll_{};
  Napi::FunctionReference onReady_;
};

}  // namespace

void exportWatcher(Napi::Object exports) {
  exports["Watcher"] = Watcher::DefineClass(
      exports.Env(), "Watcher",
      {Watcher::InstanceMethod<&Watcher::watch>("watch"), Watcher::InstanceMethod<&Watcher::close>("close")});
}

}  // namespace redoubt

#include "binding.h"

static Napi::Object initialize(Napi::Env, Napi::Object exports) {
  redoubt::exportConfinement(exports);
  redoubt::exportConnect(exports);
  redoubt::exportFiles(exports);
  redoubt::exportHttp2(exports);
  redoubt::exportPump(exports);
  redoubt::exportService(exports);
  redoubt::exportSockets(exports);
  redoubt::exportTls(exports);
  redoubt::exportWatcher(exports);
  return exports;
}

NODE_API_MODULE(redoubt, initialize)

// Memory for bytes in transit. An idle connection holds none, and a busy one would spend a twentieth of its time in malloc,
// so small buffers are passed from one use to the next. Only the pump's thread may use them.
#pragma once

#include <string>
#include <vector>

namespace redoubt::buffers {

constexpr size_t kMaxSpares = 256;
constexpr size_t kMaxSpareSize = 4096;

inline std::vector<std::string> spares;

// For a buffer that is about to be appended to.
inline std::string& open(std::string& buffer) {
  if (buffer.empty() && !spares.empty()) {
    buffer.swap(spares.back());
    spares.pop_back();
  }
  return buffer;
}

// Leaves it empty, and with no memory.
inline void release(std::string& buffer) {
  std::string taken = std::move(buffer);
  buffer.clear();
  taken.clear();
  if (taken.capacity() <= kMaxSpareSize && spares.size() < kMaxSpares) spares.push_back(std::move(taken));
}

}  // namespace redoubt::buffers

// The kernel's Landlock interface, spelled out because installed headers are often older than the kernel.
#pragma once

#include <unistd.h>

#include <cstdint>

namespace redoubt::landlock {

constexpr long kCreateRuleset = 444, kAddRule = 445, kRestrictSelf = 446;
constexpr int kRulePath = 1, kRulePort = 2;
constexpr uint64_t kWriteFile = 1 << 1, kReadFile = 1 << 2, kList = 1 << 3;

struct Ruleset {
  uint64_t files, network, scopes;
};

struct __attribute__((packed)) PathRule {
  uint64_t allowed;
  int32_t fd;
};

struct PortRule {
  uint64_t allowed, port;
};

// Negative where the kernel has no Landlock.
inline long version() { return syscall(kCreateRuleset, nullptr, 0, 1); }

}  // namespace redoubt::landlock

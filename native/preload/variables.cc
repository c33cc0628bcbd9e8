#include "variables.h"

#include <unistd.h>

#include <cstring>
#include <iterator>

#include "broker.h"

namespace redoubt {
namespace {

// Takes NAME= or NAME=VALUE.
char* find(char* const* variables, const char* entry) {
  const size_t length = std::strcspn(entry, "=") + 1;
  for (; variables && *variables; variables++) {
    if (std::strncmp(*variables, entry, length) == 0) return *variables;
  }
  return nullptr;
}

char* copyOf(const char* entry) { return entry ? strdup(entry) : nullptr; }

char* const needed[] = {copyOf(find(environ, "LD_PRELOAD=")), copyOf(find(environ, "RES_OPTIONS="))};

}  // namespace

size_t roomFor(char* const* variables) {
  size_t count = 0;
  while (variables && variables[count]) count++;
  return count + std::size(needed) + 1;
}

char* const* withLibrary(char* const* variables, char** room) {
  if (!egressBroker().exists()) return variables;
  char** end = room;
  for (char* const* each = variables; each && *each; each++) *end++ = *each;
  for (char* entry : needed) {
    if (entry && !find(variables, entry)) *end++ = entry;
  }
  *end = nullptr;
  return room;
}

}  // namespace redoubt

// A child that is given variables of its own still needs those with which it finds egress.
#pragma once

#include <cstddef>

namespace redoubt {

// The caller provides the room, since nothing may be allocated between a fork and an exec.
size_t roomFor(char* const* variables);
char* const* withLibrary(char* const* variables, char** room);

}  // namespace redoubt

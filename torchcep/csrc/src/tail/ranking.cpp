#include "ranking.h"

#include <utility>

namespace torchcep {

// A radix pass for each byte of the value, from the lowest. An even number of them ends in `entries`.
void sort_entries(uint64_t* entries, uint64_t* spare, int64_t count) {
  constexpr int kBytes = 4;
  auto byte_of = [](uint64_t entry, int byte) { return uint8_t(entry >> (32 + 8 * byte)); };
  uint32_t starts[kBytes][256] = {};
  for (int64_t i = 0; i < count; ++i) {
    for (int byte = 0; byte < kBytes; ++byte) ++starts[byte][byte_of(entries[i], byte)];
  }
  for (int byte = 0; byte < kBytes; ++byte, std::swap(entries, spare)) {
    uint32_t total = 0;
    for (uint32_t& start : starts[byte]) total += std::exchange(start, total);
    for (int64_t i = 0; i < count; ++i) spare[starts[byte][byte_of(entries[i], byte)]++] = entries[i];
  }
}

}  // namespace torchcep

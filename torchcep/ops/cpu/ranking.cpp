#include "ranking.h"

#include <algorithm>
#include <utility>

namespace torchcep {

// Two radix passes order the top 20 bits and end in `entries`. Few entries share those, and std::sort does the rest.
void sort_entries(uint64_t* entries, uint64_t* spare, int64_t count) {
  constexpr int kBits = 10, kLowest = 64 - 2 * kBits, kMask = (1 << kBits) - 1;
  uint32_t starts[2][kMask + 1] = {};
  for (int64_t i = 0; i < count; ++i) {
    ++starts[0][entries[i] >> kLowest & kMask];
    ++starts[1][entries[i] >> (kLowest + kBits)];
  }
  uint32_t totals[2] = {};
  for (int bucket = 0; bucket <= kMask; ++bucket) {
    for (int digit = 0; digit < 2; ++digit) totals[digit] += std::exchange(starts[digit][bucket], totals[digit]);
  }
  for (int64_t i = 0; i < count; ++i) spare[starts[0][entries[i] >> kLowest & kMask]++] = entries[i];
  for (int64_t i = 0; i < count; ++i) entries[starts[1][spare[i] >> (kLowest + kBits)]++] = spare[i];
  for (int64_t first = 0, last; first < count; first = last) {
    for (last = first + 1; last < count && entries[last] >> kLowest == entries[first] >> kLowest;) ++last;
    if (last - first > 1) std::sort(entries + first, entries + last);
  }
}

}  // namespace torchcep

// Ranks of floats, with ties averaged.
#pragma once

#include <cstdint>
#include <cstring>

namespace torchcep {

// An integer that sorts as the float does, with both zeros equal, and carries the float's place.
inline uint64_t rank_entry(float value, uint32_t place) {
  value += 0.f;
  uint32_t bits;
  std::memcpy(&bits, &value, sizeof bits);
  return uint64_t(bits ^ (uint32_t(int32_t(bits) >> 31) | 0x80000000u)) << 32 | place;
}

// `spare` has room for as many.
void sort_entries(uint64_t* entries, uint64_t* spare, int64_t count);

// Calls write(place, twice the rank from 0) for each of the sorted entries.
template <class Write>
void for_each_rank(const uint64_t* entries, int64_t count, const Write& write) {
  for (int64_t first = 0, last; first < count; first = last) {
    for (last = first + 1; last < count && entries[last] >> 32 == entries[first] >> 32;) ++last;
    for (int64_t i = first; i < last; ++i) write(uint32_t(entries[i]), first + last - 1);
  }
}

}  // namespace torchcep

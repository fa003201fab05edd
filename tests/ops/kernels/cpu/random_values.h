// Seeded values for the checks of the C++ kernels.
#pragma once

#include <cstdint>
#include <random>
#include <vector>

using Floats = std::vector<float>;

inline std::mt19937 generator(1);

inline int64_t between(int64_t low, int64_t high) { return low + generator() % (high - low + 1); }

inline Floats uniform(int64_t count, float low, float high) {
  Floats values(count);
  for (float& value : values) value = low + (high - low) * float(generator() % 10000) / 10000;
  return values;
}

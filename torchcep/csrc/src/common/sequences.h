// A padded batch, as a contiguous (batch, channels, frames) array.
#pragma once

#include <algorithm>
#include <cstdint>

namespace torchcep {

struct Sequences {
  const float* values;
  const int64_t* lengths;  // (batch), or null
  int64_t batch, channels, frames;

  int64_t rows() const { return batch * channels; }

  int64_t length_of(int64_t item) const { return lengths ? std::clamp<int64_t>(lengths[item], 0, frames) : frames; }
};

}  // namespace torchcep

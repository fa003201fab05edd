// Resampling by a polyphase filter. Output m stands at position m * down / up of the input, and is
//   y[m] = sum over k < taps of  table[phase][k] * x[floor(position) - lead + k],
// where phase is `phases` times the position's fraction. Between two rows of the table it is interpolated.
#pragma once

#include "blocks.h"

namespace torchcep {

// As FilterShape in ops/reference/resampling.py.
struct FilterShape {
  int64_t up, down, taps, lead, phases;
  int is_sharp = 0;

  // The samples after floor(position) that an output reads.
  int64_t lookahead() const { return taps - 1 - lead; }
  int64_t outputs_of(int64_t samples) const { return (std::max<int64_t>(samples, 0) * up + down - 1) / down; }
};

class Polyphase : public FilterShape {
 public:
  // The kernels take so many neighbouring outputs at a time.
  static constexpr int kGroup = 4;

  // Where they are set, whole clips go through them.
  std::optional<Blocks> blocks;

  // `table` is (phases + 1, taps).
  Polyphase(const FilterShape& shape, const float* table);

  // Zeros lie before each row, as far as a group's outputs lie apart, and after it, up to `width`.
  const float* row(int64_t phase) const { return rows_.data() + margin_ + phase * (margin_ + width()); }
  int64_t width() const { return (taps + 15) / 16 * 16; }
  int64_t margin() const { return margin_; }

 private:
  int64_t margin_;
  std::vector<float> rows_;
};

constexpr int64_t kMostRate = 768000, kMostRatio = 1024;

// That of torchcep.Resample, for rates within those limits. ops/reference/resampling.py has the same design.
Polyphase usual_filter(int64_t rate, int64_t new_rate);

// So many outputs, of which the first stands at position start / up. Zeros lie beyond the samples.
struct Stretch {
  const float* samples;
  int64_t length, start, count;
  float* out;

  Stretch part(int64_t first, int64_t most, int64_t down) const {
    return {samples, length, start + first * down, std::min(most, count - first), out + first};
  }
};

// It allocates nothing. `spare` has room for filter.width() floats.
void resample_stretch(const Polyphase& filter, const Stretch& stretch, float* spare, const Kernel& kernel);

// Each item of `batch` is like `first`, but for its own length and count, where those are given. Zeros follow its
// count.
struct ResampledBatch {
  Stretch first;
  int64_t batch, row_stride;
  const int64_t *lengths, *counts;
};

void resample(const Polyphase& filter, const ResampledBatch& batch, const Kernel& kernel, int threads);

// One signal that arrives in chunks of up to `most` samples. Only the constructor allocates.
class ResamplingStream {
 public:
  ResamplingStream(const Polyphase& filter, int64_t most, const Kernel& kernel);

  // The outputs that `count` more samples would make final.
  int64_t new_outputs(int64_t count, bool is_last) const;

  // Where the next chunk's samples go.
  float* room() { return held_.data() + filter_.taps; }

  // Takes `count` samples from there, and returns the new outputs.
  const float* advance(int64_t count, bool is_last);

  void reset();

 private:
  const Polyphase& filter_;
  const Kernel& kernel_;
  int64_t pushed_ = 0, given_ = 0;
  std::vector<float> held_, spare_, out_;
};

}  // namespace torchcep

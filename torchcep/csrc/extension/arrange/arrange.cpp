#include "arrange.h"

#include <cstring>

#include "../../src/common/pages.h"
#include "../../src/common/threads.h"

namespace torchcep {
namespace {

typedef float Quad __attribute__((vector_size(16)));

// (channels, length) with rows `row_step` apart, to (length, channels). Sixteen frames are one cache line of a row.
void transpose(const float* __restrict values, int64_t channels, int64_t length, int64_t row_step,
               float* __restrict out) {
  const int64_t whole_channels = channels / 4 * 4, whole_frames = length / 16 * 16;
  for (int64_t first = 0; first < whole_frames; first += 16) {
    for (int64_t channel = 0; channel < whole_channels; channel += 4) {
      for (int64_t t = first; t < first + 16; t += 4) {
        Quad rows[4];
        for (int i = 0; i < 4; ++i) std::memcpy(&rows[i], values + (channel + i) * row_step + t, sizeof(Quad));
        for (int i = 0; i < 4; ++i) {
          const Quad column{rows[0][i], rows[1][i], rows[2][i], rows[3][i]};
          std::memcpy(out + (t + i) * channels + channel, &column, sizeof column);
        }
      }
    }
  }
  for (int64_t t = 0; t < length; ++t) {
    for (int64_t channel = t < whole_frames ? whole_channels : 0; channel < channels; ++channel) {
      out[t * channels + channel] = values[channel * row_step + t];
    }
  }
}

}  // namespace

void arrange(const Sequences& in, int64_t frames, float fill, bool time_major, float* out, int threads) {
  prefer_huge_pages(out, in.rows() * frames);
  parallel_for(useful_threads(threads, in.batch, in.rows() * frames), in.batch, [&](int64_t item, int) {
    const int64_t length = std::min(in.length_of(item), frames);
    const float* values = in.values + item * in.channels * in.frames;
    float* to = out + item * in.channels * frames;
    if (time_major) {
      transpose(values, in.channels, length, in.frames, to);
      std::fill(to + length * in.channels, to + frames * in.channels, fill);
      return;
    }
    for (int64_t channel = 0; channel < in.channels; ++channel, values += in.frames, to += frames) {
      std::fill(std::copy_n(values, length, to), to + frames, fill);
    }
  });
}

}  // namespace torchcep

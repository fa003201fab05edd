#include "layout.h"

#include <cstring>

#include "pages.h"
#include "threads.h"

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

// out[t] = values[t * stride + shift] for `count` frames, with the ends repeated or zero.
void take_strided(const float* __restrict values, int64_t length, const Stacking& stacking, int64_t shift,
                  int64_t count, float* __restrict out) {
  const int64_t stride = stacking.stride;
  const int64_t first = std::clamp<int64_t>((stride - 1 - shift) / stride, 0, count);
  const int64_t last = std::clamp<int64_t>((length - shift + stride - 1) / stride, first, count);
  std::fill(out, out + first, stacking.zeros ? 0.f : values[0]);
  if (stride == 1 && first < last) {
    std::copy(values + first + shift, values + last + shift, out + first);
  } else {
    for (int64_t t = first; t < last; ++t) out[t] = values[t * stride + shift];
  }
  std::fill(out + last, out + count, stacking.zeros ? 0.f : values[length - 1]);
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

void stack_frames(const Sequences& in, const Stacking& stacking, float* out, int threads) {
  const int64_t frames = (in.frames + stacking.stride - 1) / stacking.stride, rows = in.channels * stacking.width;
  prefer_huge_pages(out, in.batch * rows * frames);
  parallel_for(useful_threads(threads, in.batch, in.batch * rows * frames), in.batch, [&](int64_t item, int) {
    const int64_t length = in.length_of(item), count = (length + stacking.stride - 1) / stacking.stride;
    for (int64_t channel = 0; channel < in.channels; ++channel) {
      const float* values = in.values + (item * in.channels + channel) * in.frames;
      for (int64_t place = 0; place < stacking.width; ++place) {
        const int64_t row = stacking.by_channel ? channel * stacking.width + place : place * in.channels + channel;
        float* to = out + (item * rows + row) * frames;
        if (length > 0) take_strided(values, length, stacking, place - stacking.before, count, to);
        std::fill(to + count, to + frames, 0.f);
      }
    }
  });
}

}  // namespace torchcep

// Hot loops that only move values: padding, transposing and stacking frames.
#pragma once

#include "temporal.h"

namespace torchcep {

// out (batch, channels, frames), or (batch, frames, channels) if time_major: each item's frames, then `fill`.
void arrange(const Sequences& in, int64_t frames, float fill, bool time_major, float* out, int threads);

// As Stacking in ops/layout.py.
struct Stacking {
  int64_t width, stride, before;
  int zeros, by_channel;
};

// out (batch, width * channels, ceil(frames / stride)); 0 past each item's frames.
void stack_frames(const Sequences& in, const Stacking& stacking, float* out, int threads);

}  // namespace torchcep

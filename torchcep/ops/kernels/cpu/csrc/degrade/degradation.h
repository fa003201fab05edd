// Band powers in simulated conditions.
#pragma once

#include "../common/sequences.h"

namespace torchcep {

// As Conditions in reference/degradation/conditions.py, which gives each field's shape and meaning.
struct Conditions {
  int64_t frames_apart, frames_per_knot;
  const int64_t *band_below, *band_above;
  const float *weight_below, *weight_above, *tail_rate, *tail_strength, *ripple_depth, *gain, *noise_knots,
      *babble_share, *noise_ratio, *passed, *leakage, *output_scale, *band_shares, *leaking_shares, *ripple,
      *fluctuation, *agreement, *babble, *flicker;
};

// out has the shape of the input, and 0 past each item's length.
void degrade(const Sequences& in, const Conditions& conditions, float* out, int threads);

}  // namespace torchcep

// Band powers in simulated conditions, as reference/degradation/mixing.py defines them.
#pragma once

#include "../../src/common/sequences.h"
#include "../../src/fused/job.h"

namespace torchcep::degrade {

// The fields of Conditions in reference/degradation/conditions.py, which gives their meanings.
// clang-format off
enum Condition {
  kBandBelow, kBandAbove, kTailRate, kTailStrength, kNoiseRatio, kBabbleShare, kRecordedRatio, kSwellDb, kPatchesDb,
  kAlong, kRippleDepth, kGain, kSteadyDb, kPassed, kLeakage,
  kWhite, kBandShares, kLeakingShares, kSpread, kPlaces, kConditions
};
// clang-format on

constexpr int64_t kFramesApart = 13, kTalkers = 6;

struct Mixing {
  int64_t tied, frames_per_knot, patch_knots;
  // The frames over which these two tracks are smoothed. The agreement's are the fluctuation's.
  int64_t ripple_width, fluctuation_width;
  const float* conditions;  // (batch, kConditions, bands)
  const float* starts;      // (kTalkers), uniform from 0 to 1
  // As in RandomNumbers.
  const float *swell, *patches, *ripple, *fluctuation, *agreement, *flicker;
  const float* recorded;  // like the input, or null
};

struct Gradients {
  const float* result;
  // Either may be null.
  float *conditions, *recorded;
};

// Both write an array like the input, with 0 past each item's length.
struct Passes {
  void (*forward)(const Sequences& in, const Mixing& mixing, float* out, int threads);
  void (*backward)(const Sequences& in, const Mixing& mixing, const Gradients& gradients, float* grad_in, int threads);
};

Passes passes_for(const Kernel& kernel);

}  // namespace torchcep::degrade

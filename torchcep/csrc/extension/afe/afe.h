// ETSI's Advanced Front End on whole items, forward only. reference/afe/ is the definition, and has the same parts.
#pragma once

#include "../../src/common/sequences.h"

namespace torchcep::afe {

constexpr int kBlock = 80, kFrame = 200, kBins = 129, kPairedBins = 65, kFeatures = 14, kBlocksForAFrame = 7;
constexpr int kWienerBands = 25, kWienerTaps = 17, kBands = 23, kUpperBands = 3, kCepstra = 13, kSplitTaps = 118;

// As Tables in reference/afe/tables.py. Matrices are (inputs, outputs), and `cosines` suits the sample rate.
struct Tables {
  const double *hann, *hamming, *wiener_bands, *wiener_taps, *cepstrum_bands, *cosines, *equalizer_target, *split_taps,
      *upper_bands, *joint_before, *joint_after, *joint_weights;
};

inline int64_t count_frames(int64_t samples, bool is_wide_band) {
  return std::max<int64_t>(samples / (kBlock * (1 + is_wide_band)) - kBlocksForAFrame + 1, 0);
}

// `in` has one channel, of samples within [-1, 1]. out is (batch, kFeatures, frames), and 0 past an item's frames.
void features(const Sequences& in, const Tables& tables, bool is_wide_band, bool equalize, float* out, int threads);

}  // namespace torchcep::afe

// What the STFT loss needs of two power spectra. With x and y the roots of max(power, floor), it is the sums of
//   (x - y)^2,   y^2   and   |log x - log y|.
#pragma once

#include "../../src/fused/job.h"

namespace torchcep {

struct SpectrumPair {
  const float *estimate, *target;
  int64_t count;
  float floor;
};

void spectral_distances(const SpectrumPair& pair, float* sums, const Kernel& kernel, int threads);

// `grad_target` may be null.
void spectral_distances_backward(const SpectrumPair& pair, const float* grad_sums, float* grad_estimate,
                                 float* grad_target, const Kernel& kernel, int threads);

}  // namespace torchcep

// A long polyphase filter by FFTs of overlapping blocks (overlap-save). A block of whole periods has the same bins at
// either rate. So its spectrum, times the filter's and folded at the new Nyquist frequency, is that of its outputs.
#pragma once

#include "../fused/job.h"

namespace torchcep {

class Polyphase;

struct Blocks {
  // A value of the inputs' table, times `gain`, is added to one of the outputs'. A sign of -1 conjugates it.
  struct Term {
    FftPlan::Result from, to;
    Twiddle gain;
  };

  FftPlan of_inputs, of_outputs;
  int64_t step, outputs;  // the samples from one block to the next, and the outputs that each gives
  std::vector<Term> terms;

  // The floats of scratch memory for each lane.
  int64_t room() const { return 2 * FftPlan::kRows * (of_inputs.columns + of_outputs.columns) + 2 * longest() + 4; }
  int64_t longest() const { return std::max(of_inputs.slots.size(), of_outputs.slots.size()); }
};

// Nothing where the filter's rows differ by more than a delay, or where a period has no FFT.
std::optional<Blocks> plan_blocks(const Polyphase& filter, const Kernel& kernel);

}  // namespace torchcep

// A graph on a batch of whole items. Threads take one item at a time, whose frames then stay in their cache.
#pragma once

#include "graph.h"

namespace torchcep::tail {

// A batch, with the tables of its graph. The result is (batch, output channels, output frames), or with the last two
// swapped if it is time-major; no output may then normalise. It is 0 past each item's frames.
struct Batch {
  const Graph& graph;
  Sequences in;
  const float* const* tables;
  bool time_major;
};

// The result may be the input itself, if the nodes form one chain of pointwise work.
void forward(const Batch& batch, float* result, const Kernel& kernel, int threads);

// Runs each item forward again. No output may normalise. `grad_tables` takes those of the learned tables, or is null.
void backward(const Batch& batch, const float* grad_result, float* grad_input, float* grad_tables, const Kernel& kernel,
              int threads);

}  // namespace torchcep::tail

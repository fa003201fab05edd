// A graph on a batch of whole items. Threads take one item at a time, whose frames then stay in their cache.
#pragma once

#include "graph.h"

namespace torchcep::tail {

// `result` is (batch, output channels, frames), and 0 past each item's length.
void forward(const Graph& graph, const Sequences& in, const float* const* tables, float* result, const Kernel& kernel,
             int threads);

// Runs each item forward again. No output may normalise. `grad_tables` takes those of the learned tables, or is null.
void backward(const Graph& graph, const Sequences& in, const float* const* tables, const float* grad_result,
              float* grad_input, float* grad_tables, const Kernel& kernel, int threads);

}  // namespace torchcep::tail

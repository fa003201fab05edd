// Padding, cutting and transposing a batch in one pass.
#pragma once

#include "../../src/common/sequences.h"

namespace torchcep {

// out (batch, channels, frames), or (batch, frames, channels) if time_major: each item's frames, then `fill`.
void arrange(const Sequences& in, int64_t frames, float fill, bool time_major, float* out, int threads);

}  // namespace torchcep

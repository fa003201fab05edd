// Hot loops along time, on contiguous (batch, channels, frames) arrays.
#pragma once

#include <algorithm>
#include <cstdint>

namespace torchcep {

struct Sequences {
  const float* values;
  const int64_t* lengths;  // (batch), or null
  int64_t batch, channels, frames;

  int64_t rows() const { return batch * channels; }

  int64_t length_of(int64_t item) const { return lengths ? std::clamp<int64_t>(lengths[item], 0, frames) : frames; }
};

// As EnvelopeRule in ops/recursions.py.
enum RuleField { kGate, kKeepRising, kTakeRising, kKeepFalling, kTakeFalling, kRuleFields };

// y = keep * y + take * x from start (batch, channels), rising where x > gate * y. rules is (channels, kRuleFields).
void track_envelope(const Sequences& in, const float* start, const float* rules, float* out, int threads);

}  // namespace torchcep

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

// out (batch, filters * channels, frames): each row of taps (filters, width) slid along time, ends repeated.
void filter_frames(const Sequences& in, const float* taps, int64_t filters, int64_t width, float* out, int threads);

// Twice each value's rank in its row, from 0 and with ties averaged; 0 past the row's length.
void doubled_ranks(const Sequences& in, int64_t* out, int threads);

// As Spread in ops/moments.py.
struct Spread {
  int divides;
  int64_t correction;
  double variance_epsilon, std_epsilon, least_variance;
};

// Each row less its mean, and over its spread if that divides; 0 past the row's length.
void normalize(const Sequences& in, const Spread& spread, float* out, int threads);

// As EnvelopeRule in ops/recursions.py.
enum RuleField { kGate, kKeepRising, kTakeRising, kKeepFalling, kTakeFalling, kRuleFields };

// y = keep * y + take * x from start (batch, channels), rising where x > gate * y. rules is (channels, kRuleFields).
void track_envelope(const Sequences& in, const float* start, const float* rules, float* out, int threads);

}  // namespace torchcep

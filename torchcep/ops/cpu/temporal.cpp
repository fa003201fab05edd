#include "temporal.h"

#include <cmath>
#include <cstring>
#include <vector>

#include "pages.h"
#include "ranking.h"
#include "threads.h"

namespace torchcep {
namespace {

typedef float Quad __attribute__((vector_size(16)));

// Sixteen outputs at a time stay in registers. `padded` holds that many spare values.
void slide_taps(const float* padded, const float* taps, int64_t width, int64_t length, float* out) {
  for (int64_t t = 0; t < length; t += 16) {
    Quad sums[4] = {};
    for (int64_t tap = 0; tap < width; ++tap) {
      if (taps[tap] == 0) continue;
      for (int i = 0; i < 4; ++i) {
        Quad values;
        std::memcpy(&values, padded + t + tap + 4 * i, sizeof values);
        sums[i] += values * taps[tap];
      }
    }
    if (t + 16 <= length) {
      std::memcpy(out + t, sums, sizeof sums);
    } else {
      std::memcpy(out + t, sums, (length - t) * sizeof(float));
    }
  }
}

// The sum of term(x) over a row. Short runs of it are summed in float, sixteen side by side, and joined in double.
template <class Term>
double sum_over(const float* values, int64_t length, const Term& term) {
  constexpr int64_t kRun = 256;
  double total = 0;
  int64_t t = 0;
  while (t + 16 <= length) {
    Quad sums[4] = {};
    for (const int64_t end = std::min(t + kRun, length); t + 16 <= end; t += 16) {
      for (int i = 0; i < 4; ++i) {
        Quad x;
        std::memcpy(&x, values + t + 4 * i, sizeof x);
        sums[i] += term(x);
      }
    }
    const Quad sum = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    total += double(sum[0]) + sum[1] + sum[2] + sum[3];
  }
  for (; t < length; ++t) total += term(values[t]);
  return total;
}

void normalize_row(const float* __restrict values, int64_t length, const Spread& spread, float* __restrict out) {
  // Starting from the first frame makes a constant exactly zero.
  const float origin = values[0];
  const float mean = sum_over(values, length, [=](auto x) { return x - origin; }) / length;
  float scale = 1;
  if (spread.divides) {
    const double squares = sum_over(values, length, [=](auto x) { return (x - origin - mean) * (x - origin - mean); });
    const double variance = squares / std::max<int64_t>(length - spread.correction, 1) + spread.variance_epsilon;
    scale = 1 / (std::sqrt(std::max(variance, spread.least_variance)) + spread.std_epsilon);
  }
  for (int64_t t = 0; t < length; ++t) out[t] = (values[t] - origin - mean) * scale;
}

}  // namespace

void filter_frames(const Sequences& in, const float* taps, int64_t filters, int64_t width, float* out, int threads) {
  threads = useful_threads(threads, in.batch, in.rows() * in.frames);
  prefer_huge_pages(out, filters * in.rows() * in.frames);
  const int64_t room = in.frames + width + 16;
  std::vector<float> scratch(threads * room);
  parallel_for(threads, in.batch, [&](int64_t item, int worker) {
    float* padded = scratch.data() + worker * room;
    const int64_t length = in.length_of(item);
    for (int64_t channel = 0; channel < in.channels; ++channel) {
      const float* values = in.values + (item * in.channels + channel) * in.frames;
      if (length > 0) {
        std::fill_n(padded, width / 2, values[0]);
        std::fill_n(std::copy_n(values, length, padded + width / 2), width / 2, values[length - 1]);
      }
      for (int64_t filter = 0; filter < filters; ++filter) {
        float* row = out + ((item * filters + filter) * in.channels + channel) * in.frames;
        slide_taps(padded, taps + filter * width, width, length, row);
        std::fill(row + length, row + in.frames, 0.f);
      }
    }
  });
}

void doubled_ranks(const Sequences& in, int64_t* out, int threads) {
  threads = useful_threads(threads, in.rows(), in.rows() * in.frames);
  prefer_huge_pages(out, in.rows() * in.frames);
  std::vector<uint64_t> scratch(threads * 2 * in.frames);
  parallel_for(threads, in.rows(), [&](int64_t row, int worker) {
    uint64_t* entries = scratch.data() + worker * 2 * in.frames;
    const int64_t length = in.length_of(row / in.channels);
    int64_t* ranks = out + row * in.frames;
    for (int64_t t = 0; t < length; ++t) entries[t] = rank_entry(in.values[row * in.frames + t], t);
    sort_entries(entries, entries + in.frames, length);
    for_each_rank(entries, length, [&](uint32_t t, int64_t doubled) { ranks[t] = doubled; });
    std::fill(ranks + length, ranks + in.frames, 0);
  });
}

void normalize(const Sequences& in, const Spread& spread, float* out, int threads) {
  prefer_huge_pages(out, in.rows() * in.frames);
  parallel_for(useful_threads(threads, in.batch, in.rows() * in.frames), in.batch, [&](int64_t item, int) {
    const int64_t length = in.length_of(item);
    for (int64_t row = item * in.channels; row < (item + 1) * in.channels; ++row) {
      if (length > 0) normalize_row(in.values + row * in.frames, length, spread, out + row * in.frames);
      std::fill(out + row * in.frames + length, out + (row + 1) * in.frames, 0.f);
    }
  });
}

void track_envelope(const Sequences& in, const float* start, const float* rules, float* out, int threads) {
  prefer_huge_pages(out, in.rows() * in.frames);
  // Four rows a vector: the choice becomes a mask, where a branch would be mispredicted.
  const int64_t groups = (in.rows() + 3) / 4, frames = in.frames;
  parallel_for(useful_threads(threads, groups, in.rows() * frames), groups, [&](int64_t group, int) {
    const float* from[4];
    float* to[4];
    Quad y{}, rule[kRuleFields] = {};
    for (int lane = 0; lane < 4; ++lane) {
      const int64_t row = std::min(4 * group + lane, in.rows() - 1);
      from[lane] = in.values + row * frames;
      to[lane] = out + row * frames;
      y[lane] = start[row];
      for (int i = 0; i < kRuleFields; ++i) rule[i][lane] = rules[row % in.channels * kRuleFields + i];
    }
    for (int64_t t = 0; t < frames; ++t) {
      const Quad x{from[0][t], from[1][t], from[2][t], from[3][t]};
      y = x > rule[kGate] * y ? rule[kKeepRising] * y + rule[kTakeRising] * x
                              : rule[kKeepFalling] * y + rule[kTakeFalling] * x;
      for (int lane = 0; lane < 4; ++lane) to[lane][t] = y[lane];
    }
  });
}

}  // namespace torchcep

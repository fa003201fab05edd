#include "degradation.h"

#include <cmath>
#include <numeric>
#include <vector>

#include "../common/pages.h"
#include "../common/threads.h"

namespace torchcep {
namespace {

constexpr float kLeastDensity = 1e-12f;
// A room's echo that decays through digital silence is cut off here, since denormal numbers are slow.
constexpr float kLeastTail = 1e-30f;
constexpr int kScratchRows = 2;

// One item. The speech is worked on in its place in the output, and the noise is made anew, a row at a time.
class Item {
 public:
  Item(const Sequences& in, const Conditions& conditions, int64_t item, float* out, float* scratch)
      : in_(in),
        conditions_(conditions),
        item_(item),
        length_(in.length_of(item)),
        out_(out + item * in.channels * in.frames),
        totals_(scratch),
        noise_(scratch + in.frames) {}

  void run() {
    for (int64_t band = 0; band < in_.channels; ++band) {
      warp(band);
      add_tail(band);
      apply_gain(band);
      std::fill(speech(band) + length_, speech(band) + in_.frames, 0.f);
    }
    if (conditions_.noise_ratio[item_] != 0) add_noise();
    limit_band();
    for (int64_t band = 0; band < in_.channels; ++band) scale(speech(band), of(conditions_.output_scale, band));
  }

 private:
  template <class T>
  T of(const T* table, int64_t band) const {
    return table[item_ * in_.channels + band];
  }

  float* speech(int64_t band) const { return out_ + band * in_.frames; }

  const float* read(const float* track, int64_t band) const {
    return track + band * (in_.frames + conditions_.frames_apart * (in_.batch - 1)) + item_ * conditions_.frames_apart;
  }

  const float* input(int64_t band) const {
    return in_.values + (item_ * in_.channels + std::clamp<int64_t>(band, 0, in_.channels - 1)) * in_.frames;
  }

  void scale(float* row, float factor) const {
    for (int64_t t = 0; t < length_; ++t) row[t] *= factor;
  }

  // Leaves each frame's mean density in totals_.
  template <class Rows>
  void sum_over_bands(const Rows& rows, const float* shares) {
    std::fill_n(totals_, length_, 0.f);
    for (int64_t band = 0; band < in_.channels; ++band) {
      const float *row = rows(band), share = shares[band];
      for (int64_t t = 0; t < length_; ++t) totals_[t] += share * row[t];
    }
  }

  template <class Rows>
  float level(const Rows& rows) {
    sum_over_bands(rows, conditions_.band_shares);
    return std::accumulate(totals_, totals_ + length_, 0.0) / std::max<int64_t>(length_, 1);
  }

  void warp(int64_t band) {
    const float *below = input(of(conditions_.band_below, band)), *above = input(of(conditions_.band_above, band));
    const float weight_below = of(conditions_.weight_below, band), weight_above = of(conditions_.weight_above, band);
    float* row = speech(band);
    for (int64_t t = 0; t < length_; ++t) row[t] = weight_below * below[t] + weight_above * above[t];
  }

  void add_tail(int64_t band) {
    const float rate = of(conditions_.tail_rate, band), strength = of(conditions_.tail_strength, band);
    if (strength == 0) return;
    float *row = speech(band), mean = 0;
    for (int64_t t = 0; t < length_; ++t) {
      const float direct = row[t];
      row[t] += strength * mean;
      mean = (1 - rate) * mean + rate * direct;
      if (mean < kLeastTail) mean = 0;
    }
  }

  void apply_gain(int64_t band) {
    const float gain = of(conditions_.gain, band), depth = of(conditions_.ripple_depth, band);
    const float* ripple = read(conditions_.ripple, band);
    float* row = speech(band);
    for (int64_t t = 0; t < length_; ++t) row[t] *= gain * (1 + depth * (ripple[t] - 1));
  }

  void limit_band() {
    for (int64_t band = 0; band < in_.channels; ++band) scale(speech(band), of(conditions_.passed, band));
    sum_over_bands([&](int64_t band) { return speech(band); }, conditions_.leaking_shares);
    for (int64_t band = 0; band < in_.channels; ++band) {
      const float *flicker = read(conditions_.flicker, 0), leakage = of(conditions_.leakage, band);
      float* row = speech(band);
      for (int64_t t = 0; t < length_; ++t) row[t] += leakage * totals_[t] * flicker[t];
    }
  }

  const float* colored_noise(int64_t band) {
    const int64_t step = conditions_.frames_per_knot, n_knots = (in_.frames - 1) / step + 2;
    const float* knots = conditions_.noise_knots + (item_ * in_.channels + band) * n_knots;
    const float* fluctuation = read(conditions_.fluctuation, band);
    for (int64_t first = 0; first < length_; first += step, ++knots) {
      const float start = knots[0], slope = (knots[1] - start) / step;
      const int count = int(std::min(step, length_ - first));
      for (int t = 0; t < count; ++t) noise_[first + t] = (start + slope * t) * fluctuation[first + t];
    }
    return noise_;
  }

  void add_noise() {
    const auto colored = [&](int64_t band) { return colored_noise(band); };
    const auto babble = [&](int64_t band) { return read(conditions_.babble, band); };
    const float wanted = conditions_.noise_ratio[item_] * level([&](int64_t band) { return speech(band); });
    const float babble_level = wanted * conditions_.babble_share[item_];
    const float colored_gain = (wanted - babble_level) / std::max(level(colored), kLeastDensity);
    const float babble_gain = babble_level / std::max(level(babble), kLeastDensity);
    for (int64_t band = 0; band < in_.channels; ++band) {
      const float *noises = colored(band), *talkers = babble(band), *agreement = read(conditions_.agreement, band);
      float* row = speech(band);
      for (int64_t t = 0; t < length_; ++t) {
        const float noise = colored_gain * noises[t] + babble_gain * talkers[t], product = row[t] * noise;
        row[t] += noise + agreement[t] * std::sqrt(product > kLeastDensity * kLeastDensity ? product : 0.f);
      }
    }
  }

  const Sequences& in_;
  const Conditions& conditions_;
  const int64_t item_, length_;
  float *const out_, *const totals_, *const noise_;
};

}  // namespace

void degrade(const Sequences& in, const Conditions& conditions, float* out, int threads) {
  threads = useful_threads(threads, in.batch, in.rows() * in.frames);
  prefer_huge_pages(out, in.rows() * in.frames);
  std::vector<float> scratch(threads * kScratchRows * in.frames);
  parallel_for(threads, in.batch, [&](int64_t item, int worker) {
    Item(in, conditions, item, out, scratch.data() + worker * kScratchRows * in.frames).run();
  });
}

}  // namespace torchcep

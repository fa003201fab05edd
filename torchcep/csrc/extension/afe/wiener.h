// The AFE's two Wiener passes, a block at a time. Samples may be read from kLead before a block to two blocks after it.
#pragma once

#include <numeric>

#include "building_blocks.h"

namespace torchcep::afe {

constexpr int kLead = 20;

inline double sum_of(const Paired& values) { return std::accumulate(values.begin(), values.end(), 0.0); }

class Pass {
 public:
  Pass(const Tables& tables, const Spectrum& spectrum)
      : tables_(tables), spectrum_(spectrum), bands_(tables.wiener_bands) {
    noise_.fill(kFloor);
  }

  const Paired& power() const { return power_; }

  double denoised_sum() const { return sum_of(denoised_); }

 protected:
  void analyze(const double* block) {
    const Paired power = spectrum_.paired(block - kLead, tables_.hann);
    for (int i = 0; i < kPairedBins; ++i) magnitude_[i] = std::sqrt((power[i] + power_[i]) / 2);
    power_ = power;
  }

  // `depth` is the share of the gain that applies.
  void filter(const double* block, double depth, double* __restrict out) {
    Paired gains;
    for (int i = 0; i < kPairedBins; ++i) {
      const double over_noise = 1 / noise_[i], ratio = magnitude_[i] * over_noise;
      const double prior = 0.98 * denoised_[i] * over_noise + 0.02 * at_least(ratio - 1, 0);
      const double snr = at_least(prior / (1 + prior) * ratio, 0.079432823);
      gains[i] = snr / (1 + snr);
      denoised_[i] = gains[i] * std::sqrt(power_[i]);
    }
    const Values<kWienerBands> band_gains = bands_(gains);
    Values<kWienerTaps> taps{};
    for (int band = 0; band < kWienerBands; ++band) {
      const double gain = move(1, band_gains[band], depth);
      for (int tap = 0; tap < kWienerTaps; ++tap) taps[tap] += gain * tables_.wiener_taps[band * kWienerTaps + tap];
    }
    for (int p = 0; p < kBlock; ++p) {
      double sum = 0;
#pragma GCC unroll 17
      for (int tap = 0; tap < kWienerTaps; ++tap) sum += taps[tap] * block[p + tap - kWienerTaps / 2];
      out[p] = sum;
    }
  }

  Paired noise_, magnitude_;

 private:
  const Tables& tables_;
  const Spectrum& spectrum_;
  const Bands<kPairedBins, kWienerBands> bands_;
  Paired power_{}, denoised_{};
};

// The first pass updates its estimate of the noise only in pauses.
class FirstPass : public Pass {
 public:
  using Pass::Pass;

  void run(int64_t age, const double* block, double* out) {
    analyze(block);
    const double energy = 0.5 + 16 * std::log2(1 + std::inner_product(block, block + kBlock, block, 0.0) / 64);
    quiet_.follow(age, energy);
    quiet_.level = at_least(quiet_.level, 80);
    if (age < 5 || !hangover_.is_speech(energy - quiet_.level > 15)) {
      const double rate = averaging_rate(age);
      for (int i = 0; i < kPairedBins; ++i) noise_[i] = at_least(move(noise_[i], magnitude_[i], rate), kFloor);
    }
    filter(block, 1, out);
  }

 private:
  LowLevel quiet_{20, 0.03, 0.01};
  Hangover hangover_;
};

// The second pass updates it in every block, and filters less deeply where the first left more signal.
class SecondPass : public Pass {
 public:
  using Pass::Pass;

  // `signal` holds the first pass's denoised_sum() for this block and the next two.
  void run(int64_t age, const double* block, const double* signal, double* out) {
    analyze(block);
    for (int i = 0; i < kPairedBins; ++i) {
      const double noise = noise_[i] * noise_[i], power = magnitude_[i] * magnitude_[i];
      const double growth = 0.9 + 0.1 * power / (noise + power) * (1 + noise / (noise + 0.1 * power));
      noise_[i] = at_least(std::sqrt(age < 11 ? move(noise, power, 1.0 / age) : noise * growth), kFloor);
    }
    const double noise = sum_of(noise_);
    const double snr =
        20. / 3 * std::log10(at_least(signal[0] * signal[1] * signal[2] / (noise * noise * noise), 1e-5));
    low_snr_.follow(age, snr);
    if (signal[2] > 100) {
      depth_ = snr < low_snr_.level + 3.5 ? std::min(depth_ + 0.15, 0.8) : std::max(depth_ - 0.3, 0.1);
    }
    filter(block, depth_, out);
  }

 private:
  LowLevel low_snr_{10, 0.05, 0.01};
  double depth_ = 0.8;
};

}  // namespace torchcep::afe

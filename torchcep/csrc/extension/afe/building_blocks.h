// What the parts of the AFE share: spectra, banded products and running decisions.
#pragma once

#include <array>
#include <cmath>

#include "../../src/common/numbers.h"
#include "afe.h"

namespace torchcep::afe {

template <int size>
using Values = std::array<double, size>;
using Paired = Values<kPairedBins>;

const double kFloor = std::exp(-10.0);

inline double move(double value, double target, double rate) { return value + rate * (target - value); }

// A NaN is passed on, and not replaced by the bound.
inline double at_least(double value, double least) { return value < least ? least : value; }

inline double floored_log(double value) { return std::log(at_least(value, kFloor)); }

inline double averaging_rate(int64_t age) { return age < 100 ? 1.0 / age : 0.01; }

// A matrix of which each column has its weights in one run of rows.
template <int inputs, int outputs>
class Bands {
 public:
  explicit Bands(const double* matrix) : matrix_(matrix) {
    for (int band = 0; band < outputs; ++band) {
      for (first_[band] = 0; first_[band] < inputs && weight(first_[band], band) == 0;) ++first_[band];
      for (end_[band] = inputs; end_[band] > first_[band] && weight(end_[band] - 1, band) == 0;) --end_[band];
    }
  }

  Values<outputs> operator()(const Values<inputs>& values) const {
    Values<outputs> sums{};
    for (int band = 0; band < outputs; ++band) {
      for (int bin = first_[band]; bin < end_[band]; ++bin) sums[band] += weight(bin, band) * values[bin];
    }
    return sums;
  }

 private:
  double weight(int bin, int band) const { return matrix_[bin * outputs + band]; }

  const double* matrix_;
  int first_[outputs], end_[outputs];
};

// A frame's 256-point power spectrum, from a complex FFT of its even and odd samples.
class Spectrum {
 public:
  Spectrum() {
    for (int k = 0; k < kBins; ++k) {
      cosine_[k] = std::cos(kPi * k / kHalf);
      sine_[k] = -std::sin(kPi * k / kHalf);
    }
    for (int span = 1; span < kHalf; span *= 2) {
      for (int k = 0; k < span; ++k) {
        turn_real_[span + k] = cosine_[k * kHalf / span];
        turn_imaginary_[span + k] = sine_[k * kHalf / span];
        reversed_[span + k] = reversed_[k] + kHalf / 2 / span;
      }
    }
  }

  Values<kBins> operator()(const double* samples, const double* window) const {
    // The first steps are four transforms side by side, of every fourth value, so that even they use whole vectors.
    double side_real[kHalf] = {}, side_imaginary[kHalf] = {}, real[kHalf + 1], imaginary[kHalf + 1];
    for (int row = 0; row < kFrame / 2 / kSides; ++row) {
      for (int side = 0, n = 2 * kSides * row; side < kSides; ++side, n += 2) {
        side_real[reversed_[row] + side] = samples[n] * window[n];
        side_imaginary[reversed_[row] + side] = samples[n + 1] * window[n + 1];
      }
    }
    butterflies<1, kSides>(side_real, side_imaginary);
    for (int side = 0; side < kSides; ++side) {
      for (int k = 0; k < kHalf / kSides; ++k) {
        real[reversed_[side] + k] = side_real[k * kSides + side];
        imaginary[reversed_[side] + k] = side_imaginary[k * kSides + side];
      }
    }
    butterflies<kHalf / kSides, 1>(real, imaginary);
    real[kHalf] = real[0];
    imaginary[kHalf] = imaginary[0];
    Values<kBins> power;
    for (int a = 0; a < kBins; ++a) {
      const int b = kHalf - a;
      const double odd_real = imaginary[a] + imaginary[b], odd_imaginary = real[b] - real[a];
      const double x = real[a] + real[b] + cosine_[a] * odd_real - sine_[a] * odd_imaginary;
      const double y = imaginary[a] - imaginary[b] + cosine_[a] * odd_imaginary + sine_[a] * odd_real;
      power[a] = (x * x + y * y) / 4;
    }
    return power;
  }

  // The means of neighbouring bins, and the last bin.
  Paired paired(const double* samples, const double* window) const {
    const Values<kBins> power = (*this)(samples, window);
    Paired pairs;
    for (int i = 0; i + 1 < kPairedBins; ++i) pairs[i] = (power[2 * i] + power[2 * i + 1]) / 2;
    pairs.back() = power.back();
    return pairs;
  }

 private:
  static constexpr int kHalf = kBins - 1, kSides = 4;

  // Joins transforms of `span` values into longer and longer ones, for `sides` interleaved sequences.
  template <int span, int sides>
  void butterflies(double* __restrict real, double* __restrict imaginary) const {
    for (int first = 0; first < kHalf; first += 2 * span * sides) {
      for (int k = 0; k < span; ++k) {
        const double turn_real = turn_real_[span + k], turn_imaginary = turn_imaginary_[span + k];
        for (int side = 0; side < sides; ++side) {
          const int a = first + k * sides + side, b = a + span * sides;
          const double x = real[b] * turn_real - imaginary[b] * turn_imaginary;
          const double y = real[b] * turn_imaginary + imaginary[b] * turn_real;
          real[b] = real[a] - x;
          imaginary[b] = imaginary[a] - y;
          real[a] += x;
          imaginary[a] += y;
        }
      }
    }
    if constexpr (2 * span * sides < kHalf) butterflies<2 * span, sides>(real, imaginary);
  }

  double cosine_[kBins], sine_[kBins], turn_real_[kHalf], turn_imaginary_[kHalf];
  int reversed_[kHalf] = {};
};

// Follows the low values of a measure: their plain mean at first, and later those that are not `far` above it.
struct LowLevel {
  double far, rate_falling, rate_rising, level = 0;

  void follow(int64_t age, double value) {
    if (age < 10) {
      level = move(level, value, 1.0 / age);
    } else if (value - level < far) {
      level = move(level, value, value < level ? rate_falling : rate_rising);
    }
  }
};

// After five loud blocks in a row, fifteen more count as speech.
struct Hangover {
  int64_t run = 0;
  int hold = 0;

  bool is_speech(bool is_loud) {
    if (is_loud) return ++run;
    const int held = run > 4 ? 15 : hold;
    run = 0;
    hold = std::max(held - 1, 0);
    return held > 0;
  }
};

}  // namespace torchcep::afe

#include "offsets.h"

#include <algorithm>
#include <cmath>
#include <cstring>
#include <vector>

namespace torchcep {
namespace {

constexpr double kStepScale = 4, kFromZeroScale = 1. / 8, kGapRange = 3;

struct Step {
  double value, slope;
};

Step mirrored_step(double offset, double below, double above) {
  const double step = kStepScale * offset, span = below + above;
  if (step >= -below && step <= above) return {step, kStepScale};
  double phase = std::fmod(step + below, 2 * span);
  if (phase < 0) phase += 2 * span;
  return phase <= span ? Step{phase - below, kStepScale} : Step{2 * span - phase - below, -kStepScale};
}

// The learned edges and the bins, on the axis along which the triangles are straight.
class Bank {
 public:
  std::vector<double> hertz, edges, shares, slopes;
  double room = 0;

  explicit Bank(const Triangles& in)
      : hertz(in.start, in.start + in.n_bands + 2), shares(in.n_bands + 1), slopes(in.n_bands + 1), in_(in) {
    double total = 0, moved = 0;
    for (int64_t gap = 0; gap <= in.n_bands; ++gap) {
      const Step step = mirrored_step(in.offsets[gap], kGapRange, kGapRange);
      total += shares[gap] = in.room[gap] * std::exp(step.value);
      room += in.room[gap], slopes[gap] = step.slope;
    }
    for (double& share : shares) share *= room / total;
    for (int64_t gap = 0; gap < in.n_bands; ++gap) hertz[gap + 1] += moved += shares[gap] - in.room[gap];
    edges = on_axis(hertz);
    if (known_scale_ != in.on_mel_scale || known_.size() != size_t(in.n_bins) ||
        std::memcmp(known_.data(), in.bins, in.n_bins * sizeof(float))) {
      known_.assign(in.bins, in.bins + in.n_bins), known_scale_ = in.on_mel_scale;
      bins_ = on_axis({known_.begin(), known_.end()});
    }
  }

  bool is_finite(int64_t band) const { return std::isfinite(edges[band] + edges[band + 1] + edges[band + 2]); }

  double height(int64_t band) const { return in_.equal_area ? 2 / (hertz[band + 2] - hertz[band]) : 1; }

  double axis_slope(int64_t edge) const { return in_.on_mel_scale ? 1 / (700 + hertz[edge]) : 1; }

  // Calls body(bin, the rising side there, the falling side) for each bin between the band's outer edges, and returns
  // the range of those.
  template <class Body>
  std::pair<int64_t, int64_t> for_each_bin(int64_t band, const Body& body) const {
    const double low = edges[band], high = edges[band + 2], *const bins = bins_.data();
    const double up = edges[band + 1] - low, down = high - edges[band + 1];
    const int64_t first = std::lower_bound(bins, bins + in_.n_bins, low) - bins;
    const int64_t end = is_finite(band) ? std::upper_bound(bins, bins + in_.n_bins, high) - bins : first;
    for (int64_t bin = first; bin < end; ++bin) body(bin, (bins[bin] - low) / up, (high - bins[bin]) / down);
    return {first, end};
  }

 private:
  // A triangle is the same on any multiple of the mel scale.
  std::vector<double> on_axis(std::vector<double> values) const {
    for (double& value : values) value = in_.on_mel_scale ? std::log(700 + value) : value;
    return values;
  }

  const Triangles& in_;
  // The last bins and their places on the axis. They are the same at every call, and their logarithms are slow.
  static inline thread_local std::vector<float> known_;
  static inline thread_local std::vector<double> bins_;
  static inline thread_local int known_scale_;
};

}  // namespace

void bounded_values(const BoundedValues& in, const float* grad, float* out) {
  for (int64_t i = 0; i < in.count; ++i) {
    if (in.from_zero) {
      const Step step = mirrored_step(in.offsets[i] * kFromZeroScale, 0, 1);
      out[i] = grad ? grad[i] * step.slope * kFromZeroScale : in.start[i] + step.value;
    } else {
      const Step step = mirrored_step(in.offsets[i], in.room[i], in.room[in.count + i]);
      const double value = in.start[i] * std::exp(step.value);
      out[i] = grad ? grad[i] * value * step.slope : std::min(value, in.high);
    }
  }
}

void triangle_weights(const Triangles& in, float* weights, int64_t* spans) {
  const Bank bank(in);
  for (int64_t band = 0; band < in.n_bands; ++band) {
    float* row = weights + band * in.n_bins;
    std::fill_n(row, in.n_bins, bank.is_finite(band) ? 0.f : NAN);
    const double height = bank.height(band);
    const auto [first, end] = bank.for_each_bin(
        band, [&](int64_t bin, double rising, double falling) { row[bin] = std::min(rising, falling) * height; });
    write_span(row, in.n_bins, first, end, spans + 2 * band);
  }
}

void triangles_backward(const Triangles& in, const float* grad_weights, float* grad_offsets) {
  const Bank bank(in);
  std::vector<double> grad_hertz(in.n_bands + 2), grad_gaps(in.n_bands + 1);
  for (int64_t band = 0; band < in.n_bands; ++band) {
    const double height = bank.height(band);
    const double up = bank.edges[band + 1] - bank.edges[band], down = bank.edges[band + 2] - bank.edges[band + 1];
    double low = 0, center = 0, high = 0, grad_height = 0;
    bank.for_each_bin(band, [&](int64_t bin, double rising, double falling) {
      // At the peak itself, each side takes half.
      const double grad = grad_weights[band * in.n_bins + bin], part = rising == falling ? 0.5 : rising < falling;
      const double grad_rising = grad * height * part / up, grad_falling = grad * height * (1 - part) / down;
      low += grad_rising * (rising - 1);
      center += grad_falling * falling - grad_rising * rising;
      high += grad_falling * (1 - falling);
      grad_height += grad * std::min(rising, falling);
    });
    const double grad_width = in.equal_area ? -grad_height * height * height / 2 : 0;
    grad_hertz[band] += low * bank.axis_slope(band) - grad_width;
    grad_hertz[band + 1] += center * bank.axis_slope(band + 1);
    grad_hertz[band + 2] += high * bank.axis_slope(band + 2) + grad_width;
  }
  // A gap moves every inner edge above it, and takes its growth from all gaps.
  double mean = 0;
  for (int64_t gap = in.n_bands - 1; gap >= 0; --gap) {
    grad_gaps[gap] = grad_gaps[gap + 1] + grad_hertz[gap + 1];
    mean += grad_gaps[gap] * bank.shares[gap] / bank.room;
  }
  for (int64_t gap = 0; gap <= in.n_bands; ++gap) {
    grad_offsets[gap] = bank.shares[gap] * (grad_gaps[gap] - mean) * bank.slopes[gap];
  }
}

}  // namespace torchcep

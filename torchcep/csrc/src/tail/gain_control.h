// Dividing by a running mean, as reference/gain_control.py defines it. Each keeps that mean in a row after its result.

TORCHCEP_INLINE Vec logarithm_or_nan(Vec x) { return x < 0.f ? splat(__builtin_nanf("")) : logarithm(x); }

// The settings of PCEN for some channels, and its terms for one frame.
struct Pcen {
  Vec smoothing, alpha, delta, r, log_delta, delta_to_r;
  float epsilon;

  struct Terms {
    Vec log_level, gain, ratio, log, growth, result;
  };

  Pcen(const Call& call, int64_t channel) : epsilon(call.node.epsilon) {
    Vec* const settings[] = {&smoothing, &alpha, &delta, &r};
    for (int i = 0; i < 4; ++i) *settings[i] = load_lanes(call.tables[i] + channel, lanes_from(call.node, channel));
    log_delta = logarithm(delta);
    delta_to_r = exponential(log_delta * r);
  }

  // These forms of log1p and expm1 do not cancel where the energy is small.
  TORCHCEP_INLINE Terms terms(Vec energy, Vec smoothed) const {
    Terms t;
    t.log_level = logarithm_or_nan(smoothed + epsilon);
    t.gain = exponential(-alpha * t.log_level) / delta;
    t.ratio = energy * t.gain;
    const Vec sum = 1.f + t.ratio;
    t.log = sum == 1.f ? t.ratio : logarithm_or_nan(sum) * (t.ratio / (sum - 1.f));
    t.growth = exponential(r * t.log);
    t.result = delta_to_r * r * t.log * relative_growth(r * t.log, t.growth);
    return t;
  }
};

inline void pcen_forward(const Call& call) {
  const Track in = call.in(), out = call.out;
  const int64_t kept = padded(call.node.width);
  for (int64_t channel = 0; channel < call.node.width; channel += kLanes) {
    const Pcen pcen(call, channel);
    Vec smoothed = call.from ? at(out, call.from - 1, kept + channel) : splat(1);
    for (int64_t t = call.from; t < call.to; ++t) {
      const Vec energy = at(in, t, channel);
      if (t == 0 && call.node.from_first_frame) smoothed = energy;
      smoothed = (1.f - pcen.smoothing) * smoothed + pcen.smoothing * energy;
      put(out, t, kept + channel, smoothed);
      put(out, t, channel, pcen.terms(energy, smoothed).result);
    }
  }
}

inline void pcen_backward(const Call& call) {
  const Track in = call.in(), out = call.out, grad_in = call.grad_in();
  const int64_t width = call.node.width, kept = padded(width);
  for (int64_t channel = 0; channel < width; channel += kLanes) {
    const Pcen pcen(call, channel);
    LaneSums grad_smoothing, grad_alpha, grad_delta, grad_r;
    Vec grad_smoothed{};
    for (int64_t t = call.length - 1; t >= 0; --t) {
      const Vec energy = at(in, t, channel), smoothed = at(out, t, kept + channel),
                grad = at(call.grad_out, t, channel);
      const Pcen::Terms terms = pcen.terms(energy, smoothed);
      const Vec grad_ratio = grad * pcen.delta_to_r * pcen.r * (terms.growth / (1.f + terms.ratio));
      const Vec grad_log_gain = grad_ratio * terms.ratio;
      grad_smoothed = (1.f - pcen.smoothing) * grad_smoothed - grad_log_gain * pcen.alpha / (smoothed + pcen.epsilon);
      const bool is_start = t == 0 && call.node.from_first_frame;
      add(grad_in, t, channel, grad_ratio * terms.gain + grad_smoothed * (is_start ? splat(1) : pcen.smoothing));
      if (!is_start) grad_smoothing += grad_smoothed * (energy - (t ? at(out, t - 1, kept + channel) : splat(1)));
      grad_alpha += -grad_log_gain * terms.log_level;
      grad_delta += (grad * pcen.r * terms.result - grad_log_gain) / pcen.delta;
      grad_r += grad * (terms.result * pcen.log_delta + pcen.delta_to_r * terms.growth * terms.log);
    }
    const LaneSums* sums[] = {&grad_smoothing, &grad_alpha, &grad_delta, &grad_r};
    for (int i = 0; i < 4; ++i) sums[i]->add_to(call.grad_tables + i * width + channel, lanes_from(call.node, channel));
  }
}

TORCHCEP_INLINE float inverse_power(float mean) { return mean <= 1e-30f ? 0.f : 1.f / mean; }

inline void running_power_forward(const Call& call) {
  const Track in = call.in(), out = call.out;
  const int64_t width = call.node.width, kept = padded(width);
  const float rate = call.tables[0][0];
  float mean = call.from ? out.row(call.from - 1)[kept] : call.node.start;
  for (int64_t t = call.from; t < call.to; ++t) {
    const float total = sum_across(width, [&](int64_t c) { return at(in, t, c); });
    if (t == 0 && call.node.start < 0) mean = total;
    out.row(t)[kept] = mean = (1 - rate) * mean + rate * total;
    const float inverse = inverse_power(mean);
    for (int64_t c = 0; c < width; c += kLanes) put(out, t, c, at(in, t, c) * inverse);
  }
}

inline void running_power_backward(const Call& call) {
  const Track out = call.out, grad_in = call.grad_in(), grad_out = call.grad_out;
  const int64_t width = call.node.width, kept = padded(width);
  const float rate = call.tables[0][0];
  float grad_mean = 0;
  for (int64_t t = call.length - 1; t >= 0; --t) {
    const float inverse = inverse_power(out.row(t)[kept]);
    const float product = sum_across(width, [&](int64_t c) { return at(grad_out, t, c) * at(out, t, c); });
    grad_mean = (1 - rate) * grad_mean - product * inverse;
    const float grad_total = t == 0 && call.node.start < 0 ? grad_mean : rate * grad_mean;
    for (int64_t c = 0; c < width; c += kLanes) add(grad_in, t, c, at(grad_out, t, c) * inverse + grad_total);
  }
}

// Raising values to within a depth of their item's largest. The node's state is that peak.

inline void limit_range_survey(const Call& call) {
  const Track in = call.in();
  const int64_t length = call.length, width = call.node.width;
  float peak = in.row(0)[0];
  for (int64_t channel = 0; channel < width; channel += kLanes) {
    Vec peaks = at(in, 0, channel);
    Ints has_nan{};
    for (int64_t t = 0; t < length; ++t) {
      const Vec values = at(in, t, channel);
      peaks = values > peaks ? values : peaks, has_nan |= values != values;
    }
    for (int lane = 0; lane < lanes_from(call.node, channel); ++lane) {
      // Once the peak is NaN, std::max keeps it.
      peak = has_nan[lane] ? __builtin_nanf("") : std::max(peak, peaks[lane]);
    }
  }
  call.state[0] = peak;
}

inline void limit_range_forward(const Call& call) {
  const Track in = call.in(), out = call.out;
  const Vec lowest = splat(call.state[0] - call.node.depth);
  for_each_vector(call, [&](int64_t t, int64_t c) { put(out, t, c, at(in, t, c) > lowest ? at(in, t, c) : lowest); });
}

// A raised value passes its gradient to the peak. Ties share it evenly as in torch: among frames, then within each.
inline void limit_range_backward(const Call& call) {
  const Track in = call.in(), grad_in = call.grad_in(), grad_out = call.grad_out;
  const int64_t width = call.node.width;
  const float peak = call.state[0], lowest = peak - call.node.depth;
  auto count_peaks = [&](int64_t t) { return std::count(in.row(t), in.row(t) + width, peak); };
  double grad_peak = 0;
  int64_t n_frames_at_peak = 0;
  for (int64_t t = 0; t < call.length; ++t) {
    grad_peak += sum_across(width, [&](int64_t c) {
      const Vec values = at(in, t, c), grad = at(grad_out, t, c);
      const Vec own = values > lowest ? grad : values == lowest ? grad * 0.5f : Vec{};
      add(grad_in, t, c, own);
      return grad - own;
    });
    n_frames_at_peak += count_peaks(t) > 0;
  }
  for (int64_t t = 0; t < call.length; ++t) {
    const int64_t n_peaks = count_peaks(t);
    for (int64_t channel = 0; n_peaks > 0 && channel < width; ++channel) {
      if (in.row(t)[channel] == peak) grad_in.row(t)[channel] += grad_peak / (n_frames_at_peak * n_peaks);
    }
  }
}

// Raising values to within a depth of their item's largest. The node's state is that peak.

// The largest of the values in `n_rows` rows of `count`, or NaN if any is. `row(i)` gives a row's first value.
template <class Row>
TORCHCEP_INLINE float peak_of(int64_t n_rows, int64_t count, const Row& row) {
  Vec peaks = splat(row(0)[0]);
  Ints has_nan{};
  for (int64_t index = 0; index < n_rows; ++index) {
    const float* values = row(index);
    for (int64_t first = 0; first < count; first += kLanes) {
      // The last vector overlaps the one before, or repeats the row's first value.
      const int64_t start = std::max<int64_t>(std::min(first, count - kLanes), 0);
      Vec some = load_lanes(values + start, std::min<int64_t>(count, kLanes));
      if (count < kLanes) some = lane_numbers() < int32_t(count) ? some : splat(values[0]);
      peaks = some > peaks ? some : peaks, has_nan |= some != some;
    }
  }
  float peak = peaks[0];
  for (int lane = 1; lane < kLanes; ++lane) peak = std::max(peak, peaks[lane]);
  return is_any_set(has_nan) ? __builtin_nanf("") : peak;
}

inline void limit_range_survey(const Call& call) {
  const int64_t length = call.length, width = call.node.width;
  call.state[0] = call.node.sources[0].node == 0
                      ? peak_of(width, length, [&](int64_t channel) { return call.input.at(channel, 0); })
                      : peak_of(length, width, [&](int64_t t) { return call.in().row(t); });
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

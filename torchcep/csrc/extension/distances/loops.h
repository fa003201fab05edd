// Included once per instruction set.

// Lanes past the end get zeros, and so the floor.
TORCHCEP_INLINE Vec floored(const SpectrumPair& pair, const float* power, int count) {
  const Vec values = load_lanes(power, count);
  return values < pair.floor ? splat(pair.floor) : values;
}

inline void add_distances(const SpectrumPair& pair, double* totals) {
  const Ints lanes = lane_numbers();
  Vec sums[3] = {};
  for (int64_t at = 0; at < pair.count; at += kLanes) {
    const int count = std::min<int64_t>(pair.count - at, kLanes);
    const Vec x2 = floored(pair, pair.estimate + at, count), y2 = floored(pair, pair.target + at, count);
    const Vec x = square_root_of_normal(x2), y = square_root_of_normal(y2), log = logarithm(x / y);
    sums[0] += (x - y) * (x - y), sums[1] += lanes < count ? y2 : Vec{}, sums[2] += log < 0.f ? -log : log;
  }
  for (int lane = 0; lane < kLanes; ++lane) {
    for (int i = 0; i < 3; ++i) totals[i] += sums[i][lane];
  }
}

inline void distance_slopes(const SpectrumPair& pair, const float* grad, float* grad_estimate, float* grad_target) {
  const float of_squares = grad[0], of_target = grad[1], of_logs = grad[2] / 2;
  for (int64_t at = 0; at < pair.count; at += kLanes) {
    const int count = std::min<int64_t>(pair.count - at, kLanes);
    const Vec x2 = floored(pair, pair.estimate + at, count), y2 = floored(pair, pair.target + at, count);
    const Vec both = square_root_of_normal(x2) * square_root_of_normal(y2);
    const Vec sign = x2 > y2 ? splat(of_logs) : x2 < y2 ? splat(-of_logs) : Vec{};
    const auto write = [&](float* to, Vec power, Vec slope) {
      slope = power <= pair.floor ? Vec{} : slope;
      count == kLanes ? store(to + at, slope) : void(std::memcpy(to + at, &slope, count * sizeof(float)));
    };
    write(grad_estimate, x2, ((x2 - both) * of_squares + sign) / x2);
    if (grad_target) write(grad_target, y2, ((y2 - both) * of_squares - sign) / y2 + of_target);
  }
}

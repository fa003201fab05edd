// Filters across the bands, rectified and pooled, as reference/patterns.py defines them. A lane holds one pattern.

constexpr int kPatternLanes = kLanes < kPatternCount ? kLanes : kPatternCount;
typedef float Patterns __attribute__((vector_size(4 * kPatternLanes), may_alias));

// Calls body(tap, the source's channel) for each value that a band's filters read.
template <class Body>
TORCHCEP_INLINE void for_each_pattern_tap(int64_t band, int64_t n_bands, const Body& body) {
#pragma GCC unroll 7
  for (int shift = 0; shift < kPatternWidth; ++shift) {
    const int64_t neighbor = std::clamp<int64_t>(band + shift - kPatternWidth / 2, 0, n_bands - 1);
#pragma GCC unroll 3
    for (int row = 0; row < kTimeFilters; ++row) body(shift * kTimeFilters + row, row * n_bands + neighbor);
  }
}

// One band of one frame, for the patterns from `lane` on.
struct PatternPlace {
  int64_t t, band, n_bands;
  const float* taps;
  // The channels of the groups on either side, and the band's share in each.
  int64_t below, above;
  float to_below, to_above;

  TORCHCEP_INLINE Patterns filtered(const Track& in) const {
    const float* values = in.row(t);
    // A sum for each filter along time hides the latency of the others.
    Patterns sums[kTimeFilters] = {};
    for_each_pattern_tap(band, n_bands, [&](int tap, int64_t channel) {
      sums[tap % kTimeFilters] += load<Patterns>(taps + tap * kPatternCount) * values[channel];
    });
    return sums[0] + sums[1] + sums[2];
  }
};

template <class Body>
TORCHCEP_INLINE void for_each_pattern_place(const Call& call, const Body& body) {
  const int64_t n_bands = call.node.sources[0].size / kTimeFilters, pool = call.node.window;
  const int64_t from = call.from, to = call.to;
  const float unit = 1.f / float(pool) / float(pool);
  for (int64_t band = 0; band < n_bands; ++band) {
    for (int lane = 0; lane < kPatternCount; lane += kPatternLanes) {
      const int64_t past = band % pool, below = band / pool * kPatternCount + lane;
      const int64_t above = past ? below + kPatternCount : below;
      PatternPlace place{from, band, n_bands, call.tables[0] + lane, below, above, (pool - past) * unit, past * unit};
      for (; place.t < to; ++place.t) body(place);
    }
  }
}

TORCHCEP_INLINE void add_patterns(float* to, Patterns values) {
  values += load<Patterns>(to);
  std::memcpy(to, &values, sizeof values);
}

inline void patterns_forward(const Call& call) {
  const Track in = call.in(), out = call.out;
  for (int64_t t = call.from; t < call.to; ++t) std::fill_n(out.row(t), padded(call.node.width), 0.f);
  for_each_pattern_place(call, [&](const PatternPlace& place) {
    const Patterns filtered = place.filtered(in), rectified = filtered < 0 ? Patterns{} : filtered;
    add_patterns(out.row(place.t) + place.below, rectified * place.to_below);
    add_patterns(out.row(place.t) + place.above, rectified * place.to_above);
  });
}

inline void patterns_backward(const Call& call) {
  const Track in = call.in(), grad_in = call.grad_in(), grad_out = call.grad_out;
  for_each_pattern_place(call, [&](const PatternPlace& place) {
    const float* groups = grad_out.row(place.t);
    const Patterns pooled =
        load<Patterns>(groups + place.below) * place.to_below + load<Patterns>(groups + place.above) * place.to_above;
    const Patterns grad = place.filtered(in) <= 0 ? Patterns{} : pooled;
    float* to = grad_in.row(place.t);
    for_each_pattern_tap(place.band, place.n_bands, [&](int tap, int64_t channel) {
      to[channel] += sum_of_lanes(grad * load<Patterns>(place.taps + tap * kPatternCount));
    });
  });
}

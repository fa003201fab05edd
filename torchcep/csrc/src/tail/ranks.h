// Gaussianisation, as reference/ranks.py defines it.

template <size_t kCount>
TORCHCEP_INLINE Vec polynomial(const float (&highest_first)[kCount], Vec x) {
  Vec value = splat(highest_first[0]);
#pragma GCC unroll 8
  for (size_t i = 1; i < kCount; ++i) value = value * x + highest_first[i];
  return value;
}

// ndtri((rank + 0.5) / count), with the coefficients of Giles's "Approximating the erfinv function" (2010).
TORCHCEP_INLINE Vec normal_scores(Ints doubled_ranks, int32_t count) {
  constexpr float kMiddle[] = {2.81022636e-08f, 3.43273939e-07f, -3.5233877e-06f, -4.39150654e-06f, 0.00021858087f,
                               -0.00125372503f, -0.00417768164f, 0.246640727f,    1.50140941f};
  constexpr float kEnds[] = {-0.000200214257f, 0.000100950558f, 0.00134934322f, -0.00367342844f, 0.00573950773f,
                             -0.0076224613f,   0.00943887047f,  1.00167406f,    2.83297682f};
  // Whole numbers keep both ends precise, and the middle exactly zero.
  const Ints below = doubled_ranks + 1;
  const float share = 1.f / count;
  auto fraction = [&](Ints part) __attribute__((always_inline)) { return __builtin_convertvector(part, Vec) * share; };
  const Vec w = -logarithm(fraction(below) * fraction(2 * count - below));
  const Vec root = square_root_of_normal(raise_to_floor(w, 1));
  return (w < 5.f ? polynomial(kMiddle, w - 2.5f) : polynomial(kEnds, root - 3.f)) * fraction(below - count) *
         1.41421356f;
}

enum RanksRow { kCenter, kInverseScale, kMeanWeight, kSlope, kByScale, kRanksRows };

// What ranking works with. The scores are listed by doubled rank.
struct Ranking {
  const Call& call;
  const Track in, out;
  int64_t count;
  float* scores;
  uint64_t* entries;
  Ints* keys;

  explicit Ranking(const Call& call)
      : call(call),
        in(call.in()),
        out(call.out),
        count(call.length * (call.node.pooled ? call.node.width : 1)),
        scores(state_row(call, kRanksRows)),
        entries(reinterpret_cast<uint64_t*>(scores + 2 * padded(count))),
        keys(reinterpret_cast<Ints*>(entries + 2 * padded(count))) {
    Ints doubled = lane_numbers();
    for (int64_t at = 0; at < 2 * count; at += kLanes, doubled += kLanes)
      store(scores + at, normal_scores(doubled, count));
  }

  uint64_t entry(int64_t t, int64_t channel) const { return rank_entry(in.row(t)[channel], t * out.stride + channel); }

  // For sorted entries, below which so many others lie.
  void write_scores(int64_t n_entries, int64_t n_below) const {
    const float* own = scores + 2 * n_below;
    for_each_rank(entries, n_entries, [&](uint32_t place, int64_t doubled) { out.values[place] = own[doubled]; });
  }

  void rank_together(int64_t first, int64_t n_channels) const {
    uint64_t* next = entries;
    for (int64_t t = 0; t < call.length; ++t) {
      for (int64_t channel = first; channel < first + n_channels; ++channel) *next++ = entry(t, channel);
    }
    sort_entries(entries, next, count);
    write_scores(count, 0);
  }

  // A key is a value's leading bits, with the frame's number in place of the others. The few values that share
  // those bits are then put right.
  void rank_lanes(int64_t channel) const {
    int bits = kLeastLogCount;
    while ((1 << bits) < count) ++bits;
    const int32_t mask = (1 << bits) - 1;
    for (int32_t t = 0; t < count; ++t) {
      const Ints value = (Ints)(at(in, t, channel) + 0.f);
      keys[t] = ((value ^ (value >> 31 & INT32_MAX)) & ~mask) | t;
    }
    for (int32_t t = count; t <= mask; ++t) keys[t] = Ints{} + INT32_MAX;
    sort_lanes(keys, bits);
    const int n_lanes = lanes_from(call.node, channel);
    for (int64_t rank = 0; rank < count; ++rank) {
      int32_t places[kLanes];
      const Ints offsets = (keys[rank] & mask) * int32_t(out.stride) + lane_numbers() + int32_t(channel);
      std::memcpy(places, &offsets, sizeof places);
      const float score = scores[2 * rank];
      for (int lane = 0; lane < kLanes; ++lane) out.values[places[lane]] = score;
    }
    int64_t ends[kLanes] = {};
    for (int64_t rank = 0; rank + 1 < count; ++rank) {
      const Ints is_shared = ((keys[rank] ^ keys[rank + 1]) & ~mask) == 0;
      if (!is_any_set(is_shared & (lane_numbers() < n_lanes))) continue;
      for (int lane = 0; lane < n_lanes; ++lane) {
        if (is_shared[lane] && rank >= ends[lane]) ends[lane] = rank_exactly(channel, lane, rank, mask);
      }
    }
  }

  // The values from `first` on that share their leading bits. Returns where they end.
  int64_t rank_exactly(int64_t channel, int lane, int64_t first, int32_t mask) const {
    int64_t end = first;
    for (; end < count && ((keys[end][lane] ^ keys[first][lane]) & ~mask) == 0; ++end) {
      entries[end - first] = entry(keys[end][lane] & mask, channel + lane);
    }
    std::sort(entries, entries + (end - first));
    write_scores(end - first, first);
    return end;
  }
};

inline void ranks_survey(const Call& call) {
  const Ranking ranking(call);
  const int64_t width = call.node.width, together = call.node.pooled ? width : 1;
  if (!call.node.pooled && call.length <= kMostFramesInLanes) {
    for (int64_t channel = 0; channel < width; channel += kLanes) ranking.rank_lanes(channel);
    return;
  }
  for (int64_t t = 0; t < call.length; ++t) clear_padding(call, call.out, t);
  for (int64_t channel = 0; channel < width; channel += together) ranking.rank_together(channel, together);
}

// NaN has a rank like any value, and would come out as a finite score.
inline void ranks_forward(const Call& call) {
  const Track in = call.in(), out = call.out;
  for_each_vector(call, [&](int64_t t, int64_t c) {
    const Vec values = at(in, t, c);
    put(out, t, c, values != values ? values : at(out, t, c));
  });
}

// That of asinh(x / scale), with the robust scale of reference/ranks.py and its constants.
inline void ranks_backward(const Call& call) {
  constexpr float kLeastScale = 1e-15f, kLeastSlope = 1e-6f, kMostRatio = 1e18f;
  const Track in = call.in(), grad_in = call.grad_in(), grad_out = call.grad_out;
  auto offset = [&](int64_t t, int64_t c) { return at(in, t, c) - state_at(call, kCenter, c); };
  mean_over_item(call, state_row(call, kCenter), [&](int64_t t, int64_t c) { return at(in, t, c); });
  // This row holds the mean fourth root for a moment.
  mean_over_item(call, state_row(call, kInverseScale), [&](int64_t t, int64_t c) {
    const Vec x = offset(t, c);
    return square_root_of_normal(square_root_of_normal((x < 0.f ? -x : x) + kLeastScale / 4));
  });
  for (int64_t c = 0; c < call.node.width; c += kLanes) {
    const Vec squared = state_at(call, kInverseScale, c) * state_at(call, kInverseScale, c), scale = squared * squared;
    // A flat channel gets no gradient.
    store(state_row(call, kInverseScale) + c, scale > kLeastScale ? 1.f / scale : Vec{});
  }
  auto ratio = [&](int64_t t, int64_t c) {
    const Vec unbounded = offset(t, c) * state_at(call, kInverseScale, c);
    return -raise_to_floor(-raise_to_floor(unbounded, -kMostRatio), -kMostRatio);
  };
  // A value moves the scale by its weight, less the mean weight, over the slope.
  auto weight = [&](Vec r) { return r / (1.f + r * r); };
  auto direct = [&](int64_t t, int64_t c) {
    const Vec inverse = state_at(call, kInverseScale, c), r = at(in, t, c) * inverse;
    return at(grad_out, t, c) * inverse / square_root(1.f + r * r);
  };
  mean_over_item(call, state_row(call, kMeanWeight), [&](int64_t t, int64_t c) { return weight(ratio(t, c)); });
  mean_over_item(call, state_row(call, kSlope),
                 [&](int64_t t, int64_t c) { return ratio(t, c) * weight(ratio(t, c)); });
  mean_over_item(call, state_row(call, kByScale), [&](int64_t t, int64_t c) { return direct(t, c) * at(in, t, c); });
  for (int64_t c = 0; c < call.node.width; c += kLanes) {
    const Vec by_scale = state_at(call, kByScale, c) * state_at(call, kInverseScale, c);
    store(state_row(call, kByScale) + c, by_scale / raise_to_floor(state_at(call, kSlope, c), kLeastSlope));
  }
  for_each_vector(call, [&](int64_t t, int64_t c) {
    const Vec own_weight = weight(ratio(t, c)) - state_at(call, kMeanWeight, c);
    add(grad_in, t, c, direct(t, c) - state_at(call, kByScale, c) * own_weight);
  });
}

// Gaussianisation, as ops/ranks.py defines it.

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

enum RanksRow { kCenter, kMeanRoot, kMeanRootSlope, kMeanScaleGrad, kRanksRows };

// Leaves the doubled ranks in the node's own rows, for forward to turn into scores.
inline void ranks_survey(const Call& call) {
  const Track in = call.in(), out = call.out;
  const int64_t width = call.node.width, together = call.node.pooled ? width : 1, count = call.length * together;
  uint64_t* entries = reinterpret_cast<uint64_t*>(state_row(call, kRanksRows));
  for (int64_t t = 0; t < call.length; ++t) put(out, t, (width - 1) / kLanes * kLanes, Vec{});
  for (int64_t first = 0; first < width; first += together) {
    uint64_t* entry = entries;
    for (int64_t channel = first; channel < first + together; ++channel) {
      for (int64_t place = channel, end = call.length * in.stride, step = 0; place < end; place += in.stride) {
        *entry++ = rank_entry(in.values[place], step + channel);
        step += out.stride;
      }
    }
    for_each_rank(entries, entries + count, count, [&](uint32_t place, int64_t doubled) {
      const int32_t rank = doubled;
      std::memcpy(out.values + place, &rank, sizeof rank);
    });
  }
}

inline void ranks_forward(const Call& call) {
  const Track in = call.in(), out = call.out;
  const int32_t count = call.length * (call.node.pooled ? call.node.width : 1);
  for_each_vector(call, [&](int64_t t, int64_t c) {
    const Vec values = at(in, t, c);
    // NaN has a rank like any value, and would come out as a finite score.
    put(out, t, c, values != values ? values : normal_scores((Ints)at(out, t, c), count));
  });
}

// That of asinh(x / scale), where the scale is the fourth power of the mean fourth root of |x - mean|.
inline void ranks_backward(const Call& call) {
  constexpr float kLeastScale = 1e-15f;
  const Track in = call.in(), grad_in = call.grad_in(), grad_out = call.grad_out;
  auto offset = [&](int64_t t, int64_t c) { return at(in, t, c) - state_at(call, kCenter, c); };
  auto distance = [&](Vec x) { return (x < 0.f ? -x : x) + kLeastScale / 4; };
  auto root = [&](Vec x) { return square_root_of_normal(square_root_of_normal(distance(x))); };
  auto root_slope = [&](Vec x) {
    const Vec slope = root(x) * 0.25f / distance(x);
    return x == 0.f ? Vec{} : x < 0.f ? -slope : slope;
  };
  auto scale = [&](int64_t c) {
    const Vec squared = state_at(call, kMeanRoot, c) * state_at(call, kMeanRoot, c);
    return squared * squared;
  };
  auto direct = [&](int64_t t, int64_t c) {
    const Vec ratio = at(in, t, c) / scale(c);
    return at(grad_out, t, c) / (scale(c) * square_root(1.f + ratio * ratio));
  };
  mean_over_item(call, state_row(call, kCenter), [&](int64_t t, int64_t c) { return at(in, t, c); });
  mean_over_item(call, state_row(call, kMeanRoot), [&](int64_t t, int64_t c) { return root(offset(t, c)); });
  mean_over_item(call, state_row(call, kMeanRootSlope), [&](int64_t t, int64_t c) { return root_slope(offset(t, c)); });
  mean_over_item(call, state_row(call, kMeanScaleGrad),
                 [&](int64_t t, int64_t c) { return direct(t, c) * at(in, t, c); });
  for_each_vector(call, [&](int64_t t, int64_t c) {
    const Vec by_root = -4.f * state_at(call, kMeanScaleGrad, c) / state_at(call, kMeanRoot, c);
    const Vec grad = direct(t, c) + by_root * (root_slope(offset(t, c)) - state_at(call, kMeanRootSlope, c));
    add(grad_in, t, c, scale(c) > kLeastScale ? grad : Vec{});
  });
}

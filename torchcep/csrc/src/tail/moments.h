// Nodes that use an item's mean and spread, as reference/moments.py defines them.

// One row of a node's state.
inline float* state_row(const Call& call, int row) { return call.state + row * padded(call.node.width); }

// Each channel's mean of term(frame, channel) over the item; if the node is pooled, that of all channels.
template <class Term>
void mean_over_item(const Call& call, float* means, const Term& term) {
  constexpr int64_t kRun = 64;
  const int64_t length = call.length, width = call.node.width;
  double total = 0;
  for (int64_t channel = 0; channel < width; channel += kLanes) {
    LaneSums sums;
    for (int64_t first = 0; first < length; first += kRun) {
      Vec run{};
      for (int64_t t = first, end = std::min(first + kRun, length); t < end; ++t) run += term(t, channel);
      sums += run;
    }
    for (int lane = 0; lane < kLanes; ++lane) means[channel + lane] = sums.sums[lane] / length;
    sums.add_to(&total, lanes_from(call.node, channel), 0);
  }
  for (int64_t channel = 0; call.node.pooled && channel < width; ++channel) means[channel] = total / (length * width);
}

// One over the spread of `count` values, and its slope against their mean square.
struct Inverse {
  Vec value, slope;
};

TORCHCEP_INLINE Inverse inverse_spread(const Spread& spread, Vec mean_square, int64_t count) {
  if (!spread.divides) return {splat(1), Vec{}};
  const float factor = float(count) / float(std::max<int64_t>(count - spread.correction, 1));
  const float least = spread.least_variance;
  const Vec variance = mean_square * factor + float(spread.variance_epsilon);
  const Vec deviation = square_root(raise_to_floor(variance, least));
  const Vec value = 1.f / (deviation + float(spread.std_epsilon));
  return {value, variance < least ? Vec{} : value * value * (-0.5f * factor) / deviation};
}

// The rows of the state. Starting from the first frame makes a constant exactly zero.
enum NormalizeRow { kOrigin, kMean, kInverse, kInverseSlope, kMeanGrad, kMeanProduct };

TORCHCEP_INLINE Vec state_at(const Call& call, int row, int64_t channel) {
  return load<Vec>(state_row(call, row) + channel);
}

TORCHCEP_INLINE Vec centered(const Call& call, const Track& in, int64_t t, int64_t channel) {
  return at(in, t, channel) - state_at(call, kOrigin, channel) - state_at(call, kMean, channel);
}

inline void normalize_survey(const Call& call) {
  const Node& node = call.node;
  const Track in = call.in();
  for (int64_t c = 0; c < node.width; c += kLanes) {
    store(state_row(call, kOrigin) + c, node.pooled ? splat(in.row(0)[0]) : at(in, 0, c));
  }
  mean_over_item(call, state_row(call, kMean),
                 [&](int64_t t, int64_t c) { return at(in, t, c) - state_at(call, kOrigin, c); });
  mean_over_item(call, state_row(call, kInverse), [&](int64_t t, int64_t c) {
    const Vec value = centered(call, in, t, c);
    return value * value;
  });
  const int64_t count = call.length * (node.pooled ? node.width : 1);
  for (int64_t c = 0; c < node.width; c += kLanes) {
    const Inverse inverse = inverse_spread(node.spread, state_at(call, kInverse, c), count);
    store(state_row(call, kInverse) + c, inverse.value);
    store(state_row(call, kInverseSlope) + c, inverse.slope);
  }
}

inline void normalize_forward(const Call& call) {
  const Track in = call.in(), out = call.out;
  for_each_vector(
      call, [&](int64_t t, int64_t c) { put(out, t, c, centered(call, in, t, c) * state_at(call, kInverse, c)); });
}

inline void normalize_backward(const Call& call) {
  const Track in = call.in(), grad_in = call.grad_in(), grad_out = call.grad_out;
  mean_over_item(call, state_row(call, kMeanGrad), [&](int64_t t, int64_t c) { return at(grad_out, t, c); });
  mean_over_item(call, state_row(call, kMeanProduct),
                 [&](int64_t t, int64_t c) { return at(grad_out, t, c) * centered(call, in, t, c); });
  for_each_vector(call, [&](int64_t t, int64_t c) {
    const Vec direct = (at(grad_out, t, c) - state_at(call, kMeanGrad, c)) * state_at(call, kInverse, c);
    const Vec by_spread = state_at(call, kMeanProduct, c) * state_at(call, kInverseSlope, c) * 2.f;
    add(grad_in, t, c, direct + by_spread * centered(call, in, t, c));
  });
}

// The mean of term(x) over a row of the result. Such a row is not padded, so its end is read value by value.
template <class Term>
TORCHCEP_INLINE float mean_along(const float* row, int64_t length, const Term& term) {
  constexpr int64_t kRun = 32 * kLanes;
  const int64_t whole = length / kLanes * kLanes;
  double total = 0;
  for (int64_t first = 0; first < whole; first += kRun) {
    total += sum_across(std::min(kRun, whole - first), [&](int64_t t) { return term(load<Vec>(row + first + t)); });
  }
  for (int64_t t = whole; t < length; ++t) total += term(row[t]);
  return total / length;
}

// For an output that normalises: the same work, row by row, within a result that is not time-major.
inline void normalize_result(const Call& call) {
  const int64_t length = call.length;
  for (int64_t channel = 0; channel < call.node.width; ++channel) {
    float* row = call.result.at(call.node.row + channel, 0);
    const float origin = row[0], mean = mean_along(row, length, [=](auto x) { return x - origin; });
    const float mean_square =
        mean_along(row, length, [=](auto x) { return (x - origin - mean) * (x - origin - mean); });
    const float inverse = inverse_spread(call.node.spread, splat(mean_square), length).value[0];
    for (int64_t t = 0; t < length; ++t) row[t] = (row[t] - origin - mean) * inverse;
  }
}

constexpr float kLeastGain = 1e-15f;

inline void over_mean_survey(const Call& call) {
  const Track in = call.in();
  mean_over_item(call, state_row(call, kMean), [&](int64_t t, int64_t c) { return at(in, t, c); });
  for (int64_t c = 0; c < call.node.width; c += kLanes) {
    store(state_row(call, kInverse) + c, 1.f / raise_to_floor(state_at(call, kMean, c), kLeastGain));
  }
}

inline void over_mean_forward(const Call& call) {
  const Track in = call.in(), out = call.out;
  for_each_vector(call, [&](int64_t t, int64_t c) { put(out, t, c, at(in, t, c) * state_at(call, kInverse, c)); });
}

inline void over_mean_backward(const Call& call) {
  const Track out = call.out, grad_in = call.grad_in(), grad_out = call.grad_out;
  mean_over_item(call, state_row(call, kMeanProduct),
                 [&](int64_t t, int64_t c) { return at(grad_out, t, c) * at(out, t, c); });
  for_each_vector(call, [&](int64_t t, int64_t c) {
    const Vec by_mean = state_at(call, kMean, c) < kLeastGain ? Vec{} : state_at(call, kMeanProduct, c);
    add(grad_in, t, c, (at(grad_out, t, c) - by_mean) * state_at(call, kInverse, c));
  });
}

// Nodes that read the frames around each frame.

// The filter's taps, indexed by their lag.
inline const float* taps_of(const Call& call) {
  const Node& node = call.node;
  return call.tables[0] + node.row * (node.before + 1 + node.after) + node.before;
}

// The item's first and last frames stand for those beyond its ends.
inline void filter_forward(const Call& call) {
  const Track in = call.in(), out = call.out;
  const int64_t before = call.node.before, after = call.node.after, last = call.length - 1;
  const float* taps = taps_of(call);
  for_each_vector(call, [&](int64_t t, int64_t channel) {
    Vec sum{};
    if (t >= before && t + after <= last) {
      for (int64_t lag = -before; lag <= after; ++lag) sum += at(in, t + lag, channel) * taps[lag];
    } else {
      for (int64_t lag = -before; lag <= after; ++lag) {
        sum += at(in, std::clamp<int64_t>(t + lag, 0, last), channel) * taps[lag];
      }
    }
    put(out, t, channel, sum);
  });
}

inline void filter_backward(const Call& call) {
  const Track grad_in = call.grad_in(), grad_out = call.grad_out;
  const int64_t last = call.length - 1;
  for (int64_t lag = -call.node.before; lag <= call.node.after; ++lag) {
    const float tap = taps_of(call)[lag];
    if (tap == 0) continue;
    for_each_vector(call, [&](int64_t t, int64_t channel) {
      add(grad_in, std::clamp<int64_t>(t + lag, 0, last), channel, at(grad_out, t, channel) * tap);
    });
  }
}

// The frames around frame t that lie within the item.
struct Neighborhood {
  int64_t first, last;

  Neighborhood(const Call& call, int64_t t)
      : first(std::max<int64_t>(t - call.node.before, 0)), last(std::min(t + call.node.after, call.length - 1)) {}

  float share() const { return 1.f / float(last - first + 1); }
};

inline void medium_power_forward(const Call& call) {
  const Track in = call.in(), out = call.out;
  const int64_t width = call.node.width;
  for (int64_t t = call.from; t < call.to; ++t) {
    const Neighborhood near(call, t);
    const float share = near.share();
    for (int64_t channel = 0; channel < width; channel += kLanes) {
      Vec sum{};
      for (int64_t other = near.first; other <= near.last; ++other) sum += at(in, other, channel);
      put(out, t, channel, sum * share);
    }
  }
}

inline void medium_power_backward(const Call& call) {
  const Track grad_in = call.grad_in();
  for_each_vector(call, [&](int64_t t, int64_t channel) {
    const Neighborhood near(call, t);
    const Vec grad = at(call.grad_out, t, channel) * near.share();
    for (int64_t other = near.first; other <= near.last; ++other) add(grad_in, other, channel, grad);
  });
}

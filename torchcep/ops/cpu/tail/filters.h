// Steps that read the frames around each frame.

inline const float* taps_of(const Call& call) { return call.tables[0] + call.node.first * (2 * call.node.reach + 1); }

// The item's first and last frames stand for those beyond its ends.
inline void filter_forward(const Call& call) {
  const Track in = call.in(), out = call.out;
  const int64_t reach = call.node.reach, last = call.length - 1;
  const float* taps = taps_of(call) + reach;
  for_each_vector(call, [&](int64_t t, int64_t channel) {
    Vec sum{};
    if (t >= reach && t + reach <= last) {
      for (int64_t lag = -reach; lag <= reach; ++lag) sum += at(in, t + lag, channel) * taps[lag];
    } else {
      for (int64_t lag = -reach; lag <= reach; ++lag) {
        sum += at(in, std::clamp<int64_t>(t + lag, 0, last), channel) * taps[lag];
      }
    }
    put(out, t, channel, sum);
  });
}

inline void filter_backward(const Call& call) {
  const Track grad_in = call.grad_in(), grad_out = call.grad_out;
  const int64_t last = call.length - 1;
  for (int64_t lag = -call.node.reach; lag <= call.node.reach; ++lag) {
    const float tap = taps_of(call)[call.node.reach + lag];
    if (tap == 0) continue;
    for_each_vector(call, [&](int64_t t, int64_t channel) {
      add(grad_in, std::clamp<int64_t>(t + lag, 0, last), channel, at(grad_out, t, channel) * tap);
    });
  }
}

// Those of the frames within reach that exist.
struct Neighborhood {
  int64_t first, last;

  Neighborhood(const Call& call, int64_t t)
      : first(std::max<int64_t>(t - call.node.reach, 0)), last(std::min(t + call.node.reach, call.length - 1)) {}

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

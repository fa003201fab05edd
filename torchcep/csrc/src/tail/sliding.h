// Normalising by the mean and spread of the latest frames.

// Two quantities for each lane.
struct Pair {
  double first[kLanes], second[kLanes];
};

// Sums of pairs over a sliding window, which is the start of one block of frames and the end of the block before.
// Nothing is subtracted, so a loud passage or a NaN leaves no trace once it is out of the window.
class WindowSums {
 public:
  // `seen` counts the pairs that were given before.
  WindowSums(const Call& call, int64_t channel, int64_t seen)
      : slots_(reinterpret_cast<double*>(call.state) + channel),
        row_(padded(call.node.width)),
        window_(call.node.window),
        place_(seen % window_),
        is_full_(seen >= window_) {}

  // A slot holds the sum from its place to the end of the block before, until this block's pair replaces it.
  // One more slot holds this block's sum so far.
  TORCHCEP_INLINE Pair including(const Pair& pair) {
    write(place_, pair);
    const Pair head = place_ == 0 ? pair : plus(pair, window_);
    write(window_, head);
    if (++place_ < window_) return is_full_ ? plus(head, place_) : head;
    Pair rest = pair;
    for (int64_t slot = window_ - 2; slot > 0; --slot) write(slot, rest = plus(rest, slot));
    place_ = 0, is_full_ = true;
    return head;
  }

 private:
  TORCHCEP_INLINE void write(int64_t slot, const Pair& pair) {
    double* to = slots_ + 2 * slot * row_;
    for (int lane = 0; lane < kLanes; ++lane) to[lane] = pair.first[lane];
    for (int lane = 0; lane < kLanes; ++lane) to[row_ + lane] = pair.second[lane];
  }

  TORCHCEP_INLINE Pair plus(const Pair& pair, int64_t slot) const {
    const double* from = slots_ + 2 * slot * row_;
    Pair sum;
    for (int lane = 0; lane < kLanes; ++lane) sum.first[lane] = pair.first[lane] + from[lane];
    for (int lane = 0; lane < kLanes; ++lane) sum.second[lane] = pair.second[lane] + from[row_ + lane];
    return sum;
  }

  double* slots_;
  int64_t row_, window_, place_;
  bool is_full_;
};

// The rows that it keeps for backward.
enum SlidingRow { kKeptCentered = 1, kKeptInverse, kKeptInverseSlope };

inline void sliding_normalize_forward(const Call& call) {
  const Track in = call.in(), out = call.out;
  const int64_t row = padded(call.node.width), window = call.node.window;
  const Spread spread = call.node.spread;
  for (int64_t channel = 0; channel < call.node.width; channel += kLanes) {
    WindowSums window_sums(call, channel, call.from);
    for (int64_t t = call.from; t < call.to; ++t) {
      const Vec values = at(in, t, channel);
      Pair powers;
      for (int lane = 0; lane < kLanes; ++lane) {
        powers.first[lane] = values[lane], powers.second[lane] = double(values[lane]) * values[lane];
      }
      const Pair sums = window_sums.including(powers);
      const int64_t count = std::min(t + 1, window);
      const double share = 1.0 / count;
      Vec offset, mean_square;
      for (int lane = 0; lane < kLanes; ++lane) {
        // In this order a constant gives exactly zero.
        offset[lane] = (powers.first[lane] * count - sums.first[lane]) * share;
        mean_square[lane] = (sums.second[lane] * count - sums.first[lane] * sums.first[lane]) * (share * share);
      }
      const Inverse inverse = inverse_spread(spread, mean_square, count);
      put(out, t, channel, offset * inverse.value);
      put(out, t, channel + kKeptCentered * row, offset);
      put(out, t, channel + kKeptInverse * row, inverse.value);
      put(out, t, channel + kKeptInverseSlope * row, inverse.slope);
    }
  }
}

// A frame's result moves with each value x of its window by `first + second * x`, so those are summed backwards.
inline void sliding_normalize_backward(const Call& call) {
  const Track in = call.in(), out = call.out, grad_in = call.grad_in();
  const int64_t row = padded(call.node.width);
  for (int64_t channel = 0; channel < call.node.width; channel += kLanes) {
    WindowSums window_sums(call, channel, 0);
    for (int64_t t = call.length - 1; t >= 0; --t) {
      const Vec values = at(in, t, channel), grad = at(call.grad_out, t, channel);
      const Vec offset = at(out, t, channel + kKeptCentered * row);
      const Vec direct = grad * at(out, t, channel + kKeptInverse * row);
      const Vec by_spread = 2.f * grad * offset * at(out, t, channel + kKeptInverseSlope * row);
      const double share = 1.0 / std::min(t + 1, call.node.window);
      Pair line;
      for (int lane = 0; lane < kLanes; ++lane) {
        line.second[lane] = by_spread[lane] * share;
        line.first[lane] = -direct[lane] * share - line.second[lane] * (double(values[lane]) - offset[lane]);
      }
      const Pair sums = window_sums.including(line);
      Vec total;
      for (int lane = 0; lane < kLanes; ++lane) {
        total[lane] = direct[lane] + sums.first[lane] + sums.second[lane] * values[lane];
      }
      add(grad_in, t, channel, total);
    }
  }
}

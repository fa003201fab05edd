// Nodes that work within a frame: a log or root, a matrix, and the product of two nodes.

// Sums over frames, lane by lane. They are doubles, since a float sum over an hour's frames loses digits.
struct LaneSums {
  double sums[kLanes] = {};

  TORCHCEP_INLINE void operator+=(Vec term) {
    for (int lane = 0; lane < kLanes; ++lane) sums[lane] += term[lane];
  }

  // With a `step` of 0, all go to one total.
  void add_to(double* totals, int count, int step = 1) const {
    for (int lane = 0; lane < count; ++lane) totals[lane * step] += sums[lane];
  }
};

template <class Vector>
TORCHCEP_INLINE float sum_of_lanes(Vector terms) {
  Quad sum{};
#pragma GCC unroll 4
  for (size_t lane = 0; lane < sizeof terms / sizeof(float); lane += 4) {
    sum += Quad{terms[lane], terms[lane + 1], terms[lane + 2], terms[lane + 3]};
  }
  return (sum[0] + sum[1]) + (sum[2] + sum[3]);
}

// The sum of term(first), which gives kLanes values from there on, over `count` values.
template <class Term>
TORCHCEP_INLINE float sum_across(int64_t count, const Term& term) {
  Vec sums{};
  int64_t first = 0;
  for (; first + kLanes < count; first += kLanes) sums += term(first);
  sums += lane_numbers() < int32_t(count - first) ? term(first) : Vec{};
  return sum_of_lanes(sums);
}

// Calls body(frame, channel) for each vector of the call's frames.
template <class Body>
TORCHCEP_INLINE void for_each_vector(const Call& call, const Body& body) {
  const int64_t from = call.from, to = call.to, width = call.node.width;
  for (int64_t t = from; t < to; ++t) {
    for (int64_t channel = 0; channel < width; channel += kLanes) body(t, channel);
  }
}

inline void log_forward(const Call& call) {
  const Track in = call.in(), out = call.out;
  const float floor = call.node.floor, epsilon = call.node.epsilon, scale = call.node.scale;
  for_each_vector(call, [&](int64_t t, int64_t c) {
    put(out, t, c, logarithm(raise_to_floor(at(in, t, c) + epsilon, floor)) * scale);
  });
}

inline void log_backward(const Call& call) {
  const Track in = call.in(), grad_in = call.grad_in(), grad_out = call.grad_out;
  const float floor = call.node.floor, epsilon = call.node.epsilon, scale = call.node.scale;
  for_each_vector(call, [&](int64_t t, int64_t c) {
    const Vec energy = at(in, t, c) + epsilon;
    add(grad_in, t, c, energy < floor ? Vec{} : at(grad_out, t, c) * scale / energy);
  });
}

// The values of the node's first table for the lanes from this channel on.
inline Vec table_from(const Call& call, int64_t channel) {
  if (call.node.is_shared) return splat(call.tables[0][0]);
  return load_lanes(call.tables[0] + channel, lanes_from(call.node, channel));
}

// Its source is a log, which several roots may share.
inline void root_forward(const Call& call) {
  const Track in = call.in(), out = call.out;
  const int64_t from = call.from, to = call.to;
  const int compression = call.node.compression;
  const float scale = call.node.scale;
  for (int64_t c = 0; c < call.node.width; c += kLanes) {
    const Vec exponents = table_from(call, c);
    for (int64_t t = from; t < to; ++t) put(out, t, c, root_from_log(compression, at(in, t, c), exponents) * scale);
  }
}

inline void root_backward(const Call& call) {
  const Node& node = call.node;
  const Track in = call.in(), grad_in = call.grad_in(), grad_out = call.grad_out;
  for (int64_t c = 0; c < node.width; c += kLanes) {
    const Vec exponents = table_from(call, c);
    LaneSums grad_exponents;
    for (int64_t t = 0; t < call.length; ++t) {
      const Vec grad = at(grad_out, t, c) * node.scale;
      const RootSlopes slopes = root_slopes(node.compression, at(in, t, c), exponents);
      add(grad_in, t, c, grad * slopes.log);
      grad_exponents += grad * slopes.exponent;
    }
    const int step = !node.is_shared;
    grad_exponents.add_to(call.grad_tables + c * step, lanes_from(node, c), step);
  }
}

// `matrix` has a padded row for each channel of `in`.
template <int kFrames, bool kAdds>
TORCHCEP_INLINE void multiply_frames(const float* matrix, const Track& in, int64_t n_in, const Track& out,
                                     int64_t n_out, int64_t first) {
  const float* rows[kFrames];
  for (int i = 0; i < kFrames; ++i) rows[i] = in.row(first + i);
  for (int64_t channel = 0; channel < n_out; channel += kLanes) {
    const float* weights = matrix + channel;
    // Short sums round less: c0 of 128 bands in decibels would be off by 0.02.
    for (int64_t source = 0; source < n_in;) {
      const bool adds = kAdds || source > 0;
      Vec sums[kFrames] = {};
      for (const int64_t end = std::min(source + 16, n_in); source < end; ++source, weights += padded(n_out)) {
        const Vec column = load<Vec>(weights);
#pragma GCC unroll 8
        for (int i = 0; i < kFrames; ++i) sums[i] += column * rows[i][source];
      }
#pragma GCC unroll 8
      for (int i = 0; i < kFrames; ++i) {
        put(out, first + i, channel, adds ? sums[i] + at(out, first + i, channel) : sums[i]);
      }
    }
  }
}

// Several frames at a time hide the latency of the sums.
template <bool kAdds>
void multiply(const Call& call, const float* matrix, const Track in, int64_t n_in, const Track out, int64_t n_out) {
  int64_t t = call.from;
  for (; t + 8 <= call.to; t += 8) multiply_frames<8, kAdds>(matrix, in, n_in, out, n_out, t);
  for (; t < call.to; ++t) multiply_frames<1, kAdds>(matrix, in, n_in, out, n_out, t);
}

inline void matrix_forward(const Call& call) {
  multiply<false>(call, call.matrix, call.in(), call.node.sources[0].size, call.out, call.node.width);
}

inline void matrix_backward(const Call& call) {
  const int64_t n_in = call.node.sources[0].size, n_out = call.node.width;
  multiply<true>(call, call.matrix + n_in * padded(n_out), call.grad_out, n_out, call.grad_in(), n_in);
}

inline void product_forward(const Call& call) {
  const Track left = call.in(0), right = call.in(1), out = call.out;
  for_each_vector(call, [&](int64_t t, int64_t c) { put(out, t, c, at(left, t, c) * at(right, t, c)); });
}

inline void product_backward(const Call& call) {
  const Track left = call.in(0), right = call.in(1), grad_left = call.grad_in(0), grad_right = call.grad_in(1);
  for_each_vector(call, [&](int64_t t, int64_t c) {
    add(grad_left, t, c, at(call.grad_out, t, c) * at(right, t, c));
    add(grad_right, t, c, at(call.grad_out, t, c) * at(left, t, c));
  });
}

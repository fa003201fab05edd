// Steps within a frame: a log or root, a matrix, and the product of two nodes.

// Sums of a gradient over frames, lane by lane. An hour's frames are too many for floats.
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

inline Vec exponents_from(const Call& call, int64_t channel) {
  if (call.node.n_exponents <= 1) return splat(call.node.n_exponents ? call.tables[0][0] : 0.f);
  return load_lanes(call.tables[0] + channel, lanes_from(call.node, channel));
}

inline void compress_forward(const Call& call) {
  const Track in = call.in(), out = call.out;
  const int64_t from = call.from, to = call.to;
  const int compression = call.node.compression;
  const float floor = call.node.floor, epsilon = call.node.epsilon, scale = call.node.scale;
  for (int64_t channel = 0; channel < call.node.width; channel += kLanes) {
    // Two short loops overlap more frames than one long one.
    for (int64_t t = from; t < to; ++t) {
      const Vec log = logarithm(raise_to_floor(at(in, t, channel) + epsilon, floor));
      put(out, t, channel, compression == kLog ? log * scale : log);
    }
    const Vec exponents = exponents_from(call, channel);
    for (int64_t t = from; compression != kLog && t < to; ++t) {
      put(out, t, channel, root_from_log(compression, at(out, t, channel), exponents) * scale);
    }
  }
}

inline void compress_backward(const Call& call) {
  const Node& node = call.node;
  const Track in = call.in(), grad_in = call.grad_in(), grad_out = call.grad_out;
  for (int64_t channel = 0; channel < node.width; channel += kLanes) {
    const Vec exponents = exponents_from(call, channel);
    LaneSums grad_exponents;
    for (int64_t t = 0; t < call.length; ++t) {
      const Vec energy = at(in, t, channel) + node.epsilon, grad = at(grad_out, t, channel) * node.scale;
      const Slopes slopes = compression_slopes(node.compression, energy, node.floor, exponents);
      add(grad_in, t, channel, energy < node.floor ? Vec{} : grad * slopes.energy);
      grad_exponents += grad * slopes.exponent;
    }
    const int step = node.n_exponents > 1;
    if (node.n_exponents) grad_exponents.add_to(call.grad_tables + channel * step, lanes_from(node, channel), step);
  }
}

// `matrix` has a padded row for each channel of `in`.
template <int kFrames, bool kAdds>
TORCHCEP_INLINE void multiply_frames(const float* matrix, const Track& in, int64_t n_in, const Track& out,
                                     int64_t n_out, int64_t first) {
  const float* rows[kFrames];
  for (int i = 0; i < kFrames; ++i) rows[i] = in.row(first + i);
  for (int64_t channel = 0; channel < n_out; channel += kLanes) {
    Vec sums[kFrames] = {};
    const float* weights = matrix + channel;
    for (int64_t source = 0; source < n_in; ++source, weights += padded(n_out)) {
      const Vec column = load<Vec>(weights);
#pragma GCC unroll 8
      for (int i = 0; i < kFrames; ++i) sums[i] += column * rows[i][source];
    }
#pragma GCC unroll 8
    for (int i = 0; i < kFrames; ++i) {
      put(out, first + i, channel, kAdds ? sums[i] + at(out, first + i, channel) : sums[i]);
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

// Calls body(frame, channel) for each vector of the call's frames.
template <class Body>
TORCHCEP_INLINE void for_each_vector(const Call& call, const Body& body) {
  const int64_t to = call.to, width = call.node.width;
  for (int64_t t = call.from; t < to; ++t) {
    for (int64_t channel = 0; channel < width; channel += kLanes) body(t, channel);
  }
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

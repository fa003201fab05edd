// Nodes that only move values: in from the caller's rows, out to them, and side by side.

TORCHCEP_INLINE Vec at(const Track& track, int64_t frame, int64_t channel) {
  return load<Vec>(track.row(frame) + channel);
}

TORCHCEP_INLINE void put(const Track& track, int64_t frame, int64_t channel, Vec value) {
  store(track.row(frame) + channel, value);
}

TORCHCEP_INLINE void add(const Track& track, int64_t frame, int64_t channel, Vec value) {
  put(track, frame, channel, at(track, frame, channel) + value);
}

// The lanes from this channel on that hold real ones.
TORCHCEP_INLINE int lanes_from(const Node& node, int64_t channel) {
  return int(std::min<int64_t>(kLanes, node.width - channel));
}

// For a node that writes only its real channels. Leftover memory in the other lanes could be denormal, which is slow.
TORCHCEP_INLINE void clear_padding(const Call& call, const Track& track, int64_t frame) {
  put(track, frame, (call.node.width - 1) / kLanes * kLanes, Vec{});
}

// The hardware prefetcher cannot follow this many rows. So every four frames, a quarter of them fetch their next block.
TORCHCEP_INLINE void prefetch_rows(const float* first, int64_t stride, int64_t frame, int n_rows) {
#pragma GCC unroll 4
  for (int row = 0; row < kLanes; row += 4) {
    __builtin_prefetch(first + std::min<int64_t>(row + (frame / 4 & 3), n_rows - 1) * stride + kBlock, 0, 2);
  }
}

template <bool kAdds>
void transpose_from(const Call& call, const Rows& rows, int64_t first_row, const Track track) {
  const int64_t from = call.from, to = call.to, width = call.node.width;
  for (int64_t channel = 0; channel < width; channel += kLanes) {
    const float* lanes[kLanes];
    for (int lane = 0; lane < kLanes; ++lane)
      lanes[lane] = rows.at(first_row + std::min(channel + lane, width - 1), from);
    int64_t t = from;
    for (; t + 4 <= to; t += 4) {
      prefetch_rows(lanes[0] + (t - from), rows.channel_stride, t, lanes_from(call.node, channel));
      Vec v[4];
#pragma GCC unroll 4
      for (int i = 0; i < 4; ++i) v[i] = load_quads(lanes + i, t - from);
      transpose_quads(v);
#pragma GCC unroll 4
      for (int i = 0; i < 4; ++i) put(track, t + i, channel, kAdds ? v[i] + at(track, t + i, channel) : v[i]);
    }
    for (; t < to; ++t) {
      const Vec column = load_column(lanes, t - from);
      put(track, t, channel, kAdds ? column + at(track, t, channel) : column);
    }
  }
}

inline void transpose_to(const Call& call, const Track track, const Rows rows, int64_t first_row) {
  const int64_t from = call.from, to = call.to, width = call.node.width, stride = rows.channel_stride;
  for (int64_t channel = 0; channel < width; channel += kLanes) {
    const int count = lanes_from(call.node, channel);
    float* out = rows.at(first_row + channel, from);
    int64_t t = from;
    for (; t + 4 <= to; t += 4, out += 4) {
      prefetch_rows(out, stride, t, count);
      Vec v[4];
#pragma GCC unroll 4
      for (int i = 0; i < 4; ++i) v[i] = at(track, t + i, channel);
      transpose_quads(v);
#pragma GCC unroll 16
      for (int lane = 0; lane < kLanes; ++lane) {
        if (lane < count) store_quad(out + lane * stride, v[lane % 4], lane / 4);
      }
    }
    for (; t < to; ++t, ++out) {
      for (int lane = 0; lane < count; ++lane) out[lane * stride] = track.row(t)[channel + lane];
    }
  }
}

inline void input_forward(const Call& call) { transpose_from<false>(call, call.input, 0, call.out); }

inline void input_backward(const Call& call) { transpose_to(call, call.grad_out, call.input, 0); }

inline void output_forward(const Call& call) {
  const Track in = call.in();
  if (!call.result.is_time_major()) return transpose_to(call, in, call.result, call.node.row);
  for (int64_t t = call.from; t < call.to; ++t) {
    std::memcpy(call.result.at(call.node.row, t), in.row(t), call.node.width * sizeof(float));
  }
}

inline void output_backward(const Call& call) {
  const Track grad_in = call.grad_in();
  if (!call.result.is_time_major()) return transpose_from<true>(call, call.result, call.node.row, grad_in);
  for (int64_t t = 0; t < call.length; ++t) {
    const float* grad = call.result.at(call.node.row, t);
    for (int64_t c = 0; c < call.node.width; c += kLanes) {
      add(grad_in, t, c, load_lanes(grad + c, lanes_from(call.node, c)));
    }
  }
}

inline void join_forward(const Call& call) {
  for (int64_t t = call.from; t < call.to; ++t) {
    clear_padding(call, call.out, t);
    float* out = call.out.row(t);
    for (const Slice& slice : call.node.sources) {
      std::memcpy(out, call.tracks[slice.node].row(t) + slice.first, slice.size * sizeof(float));
      out += slice.size;
    }
  }
}

inline void join_backward(const Call& call) {
  for (int64_t t = 0; t < call.length; ++t) {
    const float* grad = call.grad_out.row(t);
    for (const Slice& slice : call.node.sources) {
      float* to = call.grads[slice.node].row(t) + slice.first;
      for (int64_t channel = 0; channel < slice.size; ++channel) to[channel] += grad[channel];
      grad += slice.size;
    }
  }
}

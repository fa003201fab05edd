// Nodes that shift or scale each channel by a constant.

// Calls body(frame, channel, the table's values from that channel on) for each vector of the call's frames.
template <class Body>
TORCHCEP_INLINE void for_each_with_table(const Call& call, const Body& body) {
  const int64_t from = call.from, to = call.to, width = call.node.width;
  for (int64_t channel = 0; channel < width; channel += kLanes) {
    const Vec constants = table_from(call, channel);
    for (int64_t t = from; t < to; ++t) body(t, channel, constants);
  }
}

inline void subtract_forward(const Call& call) {
  const Track in = call.in(), out = call.out;
  for_each_with_table(call, [&](int64_t t, int64_t c, Vec means) { put(out, t, c, at(in, t, c) - means); });
}

inline void subtract_backward(const Call& call) {
  const Track grad_in = call.grad_in(), grad_out = call.grad_out;
  for_each_vector(call, [&](int64_t t, int64_t c) { add(grad_in, t, c, at(grad_out, t, c)); });
}

inline void divide_forward(const Call& call) {
  const Track in = call.in(), out = call.out;
  for_each_with_table(call, [&](int64_t t, int64_t c, Vec divisors) { put(out, t, c, at(in, t, c) / divisors); });
}

inline void divide_backward(const Call& call) {
  const Track grad_in = call.grad_in(), grad_out = call.grad_out;
  for_each_with_table(call,
                      [&](int64_t t, int64_t c, Vec divisors) { add(grad_in, t, c, at(grad_out, t, c) / divisors); });
}

inline void rescale_forward(const Call& call) {
  const Track in = call.in(), out = call.out;
  const float scale = call.node.scale, shift = call.node.shift;
  for_each_vector(call, [&](int64_t t, int64_t c) { put(out, t, c, at(in, t, c) * scale + shift); });
}

inline void rescale_backward(const Call& call) {
  const Track grad_in = call.grad_in(), grad_out = call.grad_out;
  const float scale = call.node.scale;
  for_each_vector(call, [&](int64_t t, int64_t c) { add(grad_in, t, c, at(grad_out, t, c) * scale); });
}

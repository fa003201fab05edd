// Joining neighbouring frames into one, as reference/stacking.py defines it.

// Calls body(frame, the source's frame or -1 for zeros, first channel, channel step) for each of the joined frames.
template <class Body>
TORCHCEP_INLINE void for_each_stacked(const Call& call, const Body& body) {
  const Node& node = call.node;
  const int64_t n_joined = node.before + 1 + node.after, n_in = node.sources[0].size;
  for (int64_t t = call.from; t < call.to; ++t) {
    for (int64_t place = 0; place < n_joined; ++place) {
      const int64_t wanted = t * node.stride + place - node.before;
      const int64_t nearest = std::clamp<int64_t>(wanted, 0, call.source_length - 1);
      const int64_t source = node.zeros && nearest != wanted ? -1 : nearest;
      node.by_channel ? body(t, source, place, n_joined) : body(t, source, place * n_in, 1);
    }
  }
}

inline void stack_forward(const Call& call) {
  const Track in = call.in(), out = call.out;
  const int64_t n_in = call.node.sources[0].size;
  for (int64_t t = call.from; t < call.to; ++t) clear_padding(call, out, t);
  for_each_stacked(call, [&](int64_t t, int64_t source, int64_t first, int64_t step) {
    float* to = out.row(t) + first;
    if (source >= 0 && step == 1) return void(std::memcpy(to, in.row(source), n_in * sizeof(float)));
    for (int64_t channel = 0; channel < n_in; ++channel) to[channel * step] = source < 0 ? 0 : in.row(source)[channel];
  });
}

inline void stack_backward(const Call& call) {
  const Track grad_in = call.grad_in(), grad_out = call.grad_out;
  const int64_t n_in = call.node.sources[0].size;
  for_each_stacked(call, [&](int64_t t, int64_t source, int64_t first, int64_t step) {
    if (source < 0) return;
    const float* grad = grad_out.row(t) + first;
    float* to = grad_in.row(source);
    for (int64_t channel = 0; channel < n_in; ++channel) to[channel] += grad[channel * step];
  });
}

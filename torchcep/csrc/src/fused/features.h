// A tile's features to and from the caller's array, in either order.

inline float* features_of(const Job& job, const Lane& lane) {
  return job.features + lane.item * job.n_features * job.frames + lane.frame * (job.time_major ? job.n_features : 1);
}

// Each lane's features lie side by side, so they go four at a time through a transposition.
inline void store_time_major(const Job& job, const Frames& frames, const Vec* features) {
  const int64_t rows = job.n_features, count = frames.count;
  float* outs[kLanes] = {};
  for (int lane = 0; lane < count; ++lane) outs[lane] = features_of(job, frames.lanes[lane]);
  // The next tile's place follows. The hardware prefetcher is too slow to start on so many short rows.
  const float* ahead = outs[count - 1] + rows;
  int64_t row = 0;
  for (; row + 4 <= rows; row += 4) {
    for (int line = 0; line < kLanes / 4; ++line, ahead += 16) __builtin_prefetch(ahead, 1, 2);
    Vec v[4] = {features[row], features[row + 1], features[row + 2], features[row + 3]};
    transpose_quads(v);
#pragma GCC unroll 16
    for (int lane = 0; lane < kLanes; ++lane) {
      if (lane < count) store_quad(outs[lane] + row, v[lane % 4], lane / 4);
    }
  }
  for (; row < rows; ++row) {
    for (int lane = 0; lane < count; ++lane) outs[lane][row] = features[row][lane];
  }
}

// The hardware prefetcher cannot follow this many rows.
TORCHCEP_INLINE void prefetch_row(const float* features) { __builtin_prefetch(features + 16, 0, 3); }

inline void store_features(const Job& job, const Frames& frames, const Vec* features) {
  if (job.time_major) return store_time_major(job, frames, features);
  const int64_t rows = job.n_features, step = job.frames;
  if (frames.fill_tile_from_one_item()) {
    float* out = features_of(job, frames.lanes[0]);
    for (int64_t row = 0; row < rows; ++row) {
      store(out + row * step, features[row]);
      prefetch_row(out + row * step);
    }
    return;
  }
  for (int lane = 0; lane < frames.count; ++lane) {
    float* out = features_of(job, frames.lanes[lane]);
    for (int64_t row = 0; row < rows; ++row) out[row * step] = features[row][lane];
  }
}

inline void load_time_major(const Job& job, const Frames& frames, Vec* __restrict features) {
  const float* ins[kLanes];
  for (int lane = 0; lane < kLanes; ++lane) ins[lane] = features_of(job, frames.lanes[lane]);
  int64_t row = 0;
  for (const int64_t rows = job.n_features; row + 4 <= rows; row += 4) {
    Vec v[4] = {load_quads(ins, row), load_quads(ins + 1, row), load_quads(ins + 2, row), load_quads(ins + 3, row)};
    transpose_quads(v);
#pragma GCC unroll 4
    for (int i = 0; i < 4; ++i) features[row + i] = v[i];
  }
  for (; row < job.n_features; ++row) features[row] = load_column(ins, row);
}

// Unused lanes get zeros.
inline void load_features(const Job& job, const Frames& frames, Vec* features) {
  if (job.time_major && frames.count == kLanes) return load_time_major(job, frames, features);
  const int64_t rows = job.n_features, step = job.time_major ? 1 : job.frames;
  if (frames.fill_tile_from_one_item() && !job.time_major) {
    const float* in = features_of(job, frames.lanes[0]);
    for (int64_t row = 0; row < rows; ++row) {
      features[row] = load<Vec>(in + row * step);
      prefetch_row(in + row * step);
    }
    return;
  }
  for (int64_t row = 0; row < rows; ++row) features[row] = Vec{};
  for (int lane = 0; lane < frames.count; ++lane) {
    const float* in = features_of(job, frames.lanes[lane]);
    for (int64_t row = 0; row < rows; ++row) features[row][lane] = in[row * step];
  }
}

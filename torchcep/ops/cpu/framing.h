// Samples into a tile of frames, and a tile's gradient back to the samples.

// Up to kLanes consecutive frames of one item.
struct Frames {
  int64_t item, length, first;
  int count;

  int64_t start(const Job& job, int lane) const { return (first + lane) * job.hop_length - job.left_padding; }

  // A signal's pre-emphasis also reads the sample before the frame.
  bool inside(const Job& job, int lane) const {
    return start(job, lane) >= (job.signal_preemphasis ? 1 : 0) && start(job, lane) + job.win_length <= length;
  }

  // Each lane's factor. A signal's pre-emphasis comes before the padding, so frames at the ends get it elsewhere.
  Vec preemphasis(const Job& job) const {
    Vec factors = splat(job.preemphasis);
    for (int lane = 0; job.signal_preemphasis && lane < kLanes; ++lane) {
      if (lane >= count || !inside(job, lane)) factors[lane] = 0;
    }
    return factors;
  }
};

// Frames that cross an end of the item are spelt out in `edges`; the others are read in place.
inline void locate_frames(const Job& job, const Frames& frames, float* edges, const float** rows) {
  const float* samples = job.waveform + frames.item * job.row_stride;
  for (int lane = 0; lane < kLanes; ++lane) {
    if (lane >= frames.count) {
      rows[lane] = rows[0];
    } else if (frames.inside(job, lane)) {
      rows[lane] = samples + frames.start(job, lane);
    } else {
      float* row = edges + lane * job.win_length;
      for (int64_t n = 0; n < job.win_length; ++n) {
        const int64_t source = job.source_of(frames.start(job, lane) + n, frames.length);
        row[n] = source < 0 ? 0.f : samples[source];
        if (job.signal_preemphasis && source > 0) row[n] -= job.preemphasis * samples[source - 1];
      }
      rows[lane] = row;
    }
  }
}

TORCHCEP_INLINE Vec load_column(const float* const* rows, int64_t at) {
  Vec column;
  for (int lane = 0; lane < kLanes; ++lane) column[lane] = rows[lane][at];
  return column;
}

// Pre-emphasis and the window, applied to one sample of every frame after another.
struct Shaper {
  const float* window;
  Vec preemphasis, previous;

  TORCHCEP_INLINE Vec operator()(Vec sample, int64_t n) {
    const Vec shaped = (sample - previous * preemphasis) * splat(window[n]);
    previous = sample;
    return shaped;
  }
};

struct Summer {
  Vec sums[4];

  TORCHCEP_INLINE Vec operator()(Vec sample, int64_t n) {
    sums[n & 3] += sample;
    return sample;
  }
};

template <class Step>
TORCHCEP_INLINE void transpose_in(const float* const* rows, int64_t length, Vec* __restrict tile, Step& step) {
  const int64_t quads = length / 4;
  for (int64_t quad = 0; quad < quads; ++quad) {
    const int64_t n = 4 * quad;
    Vec v[4] = {load_quads(rows, n), load_quads(rows + 1, n), load_quads(rows + 2, n), load_quads(rows + 3, n)};
    transpose_quads(v);
#pragma GCC unroll 4
    for (int i = 0; i < 4; ++i) tile[n + i] = step(v[i], n + i);
  }
#pragma GCC unroll 3
  for (int i = 0; i < 3; ++i) {
    const int64_t n = 4 * quads + i;
    if (n < length) tile[n] = step(load_column(rows, n), n);
  }
}

inline void load_tile(const Work& work, const Frames& frames, float* edges, Vec* __restrict tile) {
  const Job& job = work.job;
  const int64_t length = job.win_length;
  const float* rows[kLanes];
  locate_frames(job, frames, edges, rows);
  Shaper shape{work.half_window.data(), frames.preemphasis(job), load_column(rows, 0)};
  for (int lane = 0; job.signal_preemphasis && lane < frames.count; ++lane) {
    if (frames.inside(job, lane)) shape.previous[lane] = rows[lane][-1];
  }
  if (job.remove_dc) {
    Summer sum{};
    transpose_in(rows, length, tile, sum);
    const Vec mean = (sum.sums[0] + sum.sums[1] + sum.sums[2] + sum.sums[3]) / float(length);
    shape.previous -= mean;
    for (int64_t n = 0; n < length; ++n) tile[n] = shape(tile[n] - mean, n);
  } else {
    transpose_in(rows, length, tile, shape);
  }
  std::memset(static_cast<void*>(tile + length), 0, (job.n_fft - length) * sizeof(Vec));
}

// The samples of an item that the tile `tiles_ahead` of this one adds to those of the tile before it.
inline Prefetcher samples_of_tile(const Job& job, const float* item, const Frames& frames, int tiles_ahead) {
  const int64_t from = std::max<int64_t>(frames.start(job, tiles_ahead * kLanes - 1) + job.win_length, 0);
  return {item, from, std::min(from + kLanes * job.hop_length, frames.length)};
}

// The adjoint of Shaper and of the mean's removal, for one sample of every frame after another.
struct Unshaper {
  const Vec* tile;
  const float* window;
  Vec preemphasis, mean, current;

  TORCHCEP_INLINE Vec operator()(Vec following) {
    const Vec grad = current - following * preemphasis - mean;
    current = following;
    return grad;
  }

  TORCHCEP_INLINE Vec windowed(int64_t n) const { return tile[n] * window[n]; }
};

// The adjoint of load_tile: adds the tile to the waveform's gradient.
inline void scatter_tile(const Job& job, const Frames& frames, float* edges, const Vec* tile) {
  const int64_t length = job.win_length;
  float *grad = job.grad_waveform + frames.item * job.samples, *rows[kLanes];
  for (int lane = 0; lane < kLanes; ++lane) {
    const bool in_place = lane < frames.count && frames.inside(job, lane);
    rows[lane] = in_place ? grad + frames.start(job, lane) : edges + lane * length;
    if (!in_place) std::memset(rows[lane], 0, length * sizeof(float));
  }

  Unshaper unshape{tile, job.window, frames.preemphasis(job), Vec{}, Vec{}};
  // Within a frame, the first sample is its own predecessor.
  const Vec first = unshape.windowed(0);
  unshape.current = job.signal_preemphasis ? first : first * (1 - job.preemphasis);
  if (job.remove_dc) {
    for (int64_t n = 0; n < length; ++n) unshape.mean += unshape.windowed(n);
    unshape.mean *= (1 - job.preemphasis) / float(length);
  }
  int64_t n = 0;
  for (; n + 4 < length; n += 4) {
    Vec v[4];
#pragma GCC unroll 4
    for (int i = 0; i < 4; ++i) v[i] = unshape(unshape.windowed(n + i + 1));
    transpose_quads(v);
#pragma GCC unroll 4
    for (int i = 0; i < 4; ++i) add_quads(rows + i, n, v[i]);
  }
  for (; n < length; ++n) {
    const Vec column = unshape(n + 1 < length ? unshape.windowed(n + 1) : Vec{});
    for (int lane = 0; lane < kLanes; ++lane) rows[lane][n] += column[lane];
  }

  for (int lane = 0; lane < frames.count; ++lane) {
    if (frames.inside(job, lane)) {
      if (job.signal_preemphasis) rows[lane][-1] -= job.preemphasis * first[lane];
      continue;
    }
    for (n = 0; n < length; ++n) {
      const int64_t source = job.source_of(frames.start(job, lane) + n, frames.length);
      if (source >= 0) grad[source] += rows[lane][n];
      if (job.signal_preemphasis && source > 0) grad[source - 1] -= job.preemphasis * rows[lane][n];
    }
  }
}

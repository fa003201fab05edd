// Samples into a tile of frames, and a tile's gradient back to the samples.

// One frame. It is `inside` if it needs no padding; a signal's pre-emphasis also reads the sample before it.
struct Lane {
  int64_t item, length, frame, start;
  bool inside;
};

// A run's frames, kLanes at a time. They go on from item to item, so that short clips and streams fill the lanes.
class Frames {
 public:
  Lane lanes[kLanes];
  int count = 0;

  Frames(const Job& job, const Run& run) : job_(job), rest_(run), item_frames_(job.frames_of(run.item)) {}

  // False once the run has ended.
  bool advance() {
    for (count = 0; count < kLanes && rest_.count > 0; ++count, ++rest_.first, --rest_.count) {
      while (rest_.first >= item_frames_) rest_.first = 0, item_frames_ = job_.frames_of(++rest_.item);
      const int64_t length = job_.length_of(rest_.item), start = rest_.first * job_.hop_length - job_.left_padding;
      const bool inside = start >= job_.signal_preemphasis && start + job_.win_length <= length;
      lanes[count] = {rest_.item, length, rest_.first, start, inside};
    }
    return count > 0;
  }

  const Lane& last() const { return lanes[count - 1]; }

  bool fill_tile_from_one_item() const { return count == kLanes && lanes[0].item == last().item; }

  // Each lane's factor. A signal's pre-emphasis comes before the padding, so frames at the ends get it elsewhere.
  Vec preemphasis() const {
    Vec factors = splat(job_.preemphasis);
    for (int lane = 0; job_.signal_preemphasis && lane < kLanes; ++lane) {
      if (lane >= count || !lanes[lane].inside) factors[lane] = 0;
    }
    return factors;
  }

 private:
  const Job& job_;
  Run rest_;
  int64_t item_frames_;
};

template <class Sample>
void spell_out(const Job& job, const Lane& lane, const Sample* samples, float* row) {
  for (int64_t n = 0; n < job.win_length; ++n) {
    const int64_t source = job.source_of(lane.start + n, lane.length);
    row[n] = source < 0 ? 0.f : as_float(samples[source]);
    const int64_t before = job.predecessor_of(source, lane.length);
    if (before >= 0) row[n] -= job.preemphasis * as_float(samples[before]);
  }
}

// Float samples are read in place. Frames that cross an end of their item, and int16 samples, go to `spare`.
template <class Sample>
void locate_frames(const Job& job, const Frames& frames, float* __restrict spare, const float** rows) {
  const int64_t length = job.win_length, hop = job.hop_length;
  for (int index = 0; index < frames.count; ++index) {
    const Lane& lane = frames.lanes[index];
    const Sample* samples = static_cast<const Sample*>(job.waveform) + lane.item * job.row_stride;
    if (!lane.inside) {
      spell_out(job, lane, samples, spare);
    } else if constexpr (std::is_same_v<Sample, float>) {
      rows[index] = samples + lane.start;
      continue;
    } else {
      const Lane& before = frames.lanes[std::max(index - 1, 0)];
      const bool overlaps = index > 0 && before.inside && before.item == lane.item && hop < length;
      const int64_t fresh = overlaps ? hop : length + job.signal_preemphasis;
      const Sample* from = samples + lane.start + length - fresh;
      for (int64_t n = 0; n < fresh; ++n) spare[n] = as_float(from[n]);
      spare += fresh - length;
    }
    rows[index] = spare;
    spare += length;
  }
  for (int index = frames.count; index < kLanes; ++index) rows[index] = rows[0];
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

// Starting from the first sample makes a constant exactly zero, where a rounded mean would leave noise.
struct Summer {
  Vec origin, sums[4];

  TORCHCEP_INLINE Vec operator()(Vec sample, int64_t n) {
    sums[n & 3] += sample - origin;
    return sample - origin;
  }
};

template <class Step>
TORCHCEP_INLINE void transpose_in(const float* const* rows, int64_t length, const int* __restrict slots,
                                  Vec* __restrict tile, Step& step) {
  const int64_t quads = length / 4;
  for (int64_t quad = 0; quad < quads; ++quad) {
    const int64_t n = 4 * quad;
    Vec v[4] = {load_quads(rows, n), load_quads(rows + 1, n), load_quads(rows + 2, n), load_quads(rows + 3, n)};
    transpose_quads(v);
#pragma GCC unroll 4
    for (int i = 0; i < 4; ++i) placed(tile, slots[n + i]) = step(v[i], n + i);
  }
#pragma GCC unroll 3
  for (int i = 0; i < 3; ++i) {
    const int64_t n = 4 * quads + i;
    if (n < length) placed(tile, slots[n]) = step(load_column(rows, n), n);
  }
}

inline void load_tile(const Work& work, const Frames& frames, float* edges, Vec* __restrict tile) {
  const Job& job = work.job;
  const int64_t length = job.win_length;
  const int* slots = job.plan->slots.data();
  const float* rows[kLanes];
  (job.is_int16 ? locate_frames<int16_t> : locate_frames<float>)(job, frames, edges, rows);
  Shaper shape{work.prepared.window.data(), frames.preemphasis(), load_column(rows, 0)};
  for (int lane = 0; job.signal_preemphasis && lane < frames.count; ++lane) {
    if (frames.lanes[lane].inside) shape.previous[lane] = rows[lane][-1];
  }
  if (job.remove_dc) {
    Summer sum{shape.previous, {}};
    transpose_in(rows, length, slots, tile, sum);
    const Vec mean = (sum.sums[0] + sum.sums[1] + sum.sums[2] + sum.sums[3]) / float(length);
    shape.previous = -mean;
    for (int64_t n = 0; n < length; ++n) placed(tile, slots[n]) = shape(placed(tile, slots[n]) - mean, n);
  } else {
    transpose_in(rows, length, slots, tile, shape);
  }
  for (int64_t n = length, read = filled_places(job) * job.plan->columns; n < read; ++n) placed(tile, slots[n]) = Vec{};
}

// The samples that the next tile adds to this one's, if it goes on in the same item.
inline Prefetcher samples_after(const Job& job, const Frames& frames) {
  const Lane& last = frames.last();
  const int size = job.is_int16 ? sizeof(int16_t) : sizeof(float);
  const int64_t from = last.start + job.win_length;
  const char* item = static_cast<const char*>(job.waveform) + last.item * job.row_stride * size;
  return {job, item, from, std::clamp<int64_t>(from + kLanes * job.hop_length, 0, last.length), size};
}

// The adjoint of Shaper and of the mean's removal, for one sample of every frame after another.
struct Unshaper {
  Vec* tile;
  const int* slots;
  const float* window;
  Vec preemphasis, mean, current;

  TORCHCEP_INLINE Vec operator()(Vec following) {
    const Vec grad = current - following * preemphasis - mean;
    current = following;
    return grad;
  }

  TORCHCEP_INLINE Vec windowed(int64_t n) const { return placed(tile, slots[n]) * window[n]; }
};

// The adjoint of load_tile: adds the tile to the waveform's gradient.
inline void scatter_tile(const Job& job, const Frames& frames, float* edges, Vec* tile) {
  const int64_t length = job.win_length;
  auto item_of = [&](int lane) { return job.grad_waveform + frames.lanes[lane].item * job.samples; };
  float* rows[kLanes];
  for (int lane = 0; lane < kLanes; ++lane) {
    const bool in_place = lane < frames.count && frames.lanes[lane].inside;
    rows[lane] = in_place ? item_of(lane) + frames.lanes[lane].start : edges + lane * length;
    if (!in_place) std::memset(rows[lane], 0, length * sizeof(float));
  }

  Unshaper unshape{tile, job.plan->slots.data(), job.window, frames.preemphasis(), Vec{}, Vec{}};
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
    const Lane& frame = frames.lanes[lane];
    float* grad = item_of(lane);
    if (frame.inside) {
      if (job.signal_preemphasis) rows[lane][-1] -= job.preemphasis * first[lane];
      continue;
    }
    for (n = 0; n < length; ++n) {
      const int64_t source = job.source_of(frame.start + n, frame.length);
      if (source >= 0) grad[source] += rows[lane][n];
      const int64_t before = job.predecessor_of(source, frame.length);
      if (before >= 0) grad[before] -= job.preemphasis * rows[lane][n];
    }
  }
}

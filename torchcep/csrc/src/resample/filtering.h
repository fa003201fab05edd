// The two loops of a polyphase filter. Included once per instruction set.

// An output's place in the input: a whole sample, and a fraction in parts of `up`.
struct Position {
  int64_t sample, fraction, up, whole_step, fraction_step;

  Position(const FilterShape& shape, int64_t start)
      : sample(start / shape.up),
        fraction(start % shape.up),
        up(shape.up),
        whole_step(shape.down / shape.up),
        fraction_step(shape.down % shape.up) {}

  TORCHCEP_INLINE void advance() {
    const bool carries = fraction + fraction_step >= up;
    sample += whole_step + carries, fraction += fraction_step - (carries ? up : 0);
  }
};

// The samples from `first` on: in place, or in `spare` if some are beyond the ends.
inline const float* samples_from(const Stretch& stretch, int64_t first, int64_t count, float* spare) {
  if (first >= 0 && first + count <= stretch.length) return stretch.samples + first;
  const int64_t from = std::max<int64_t>(first, 0), to = std::min(first + count, stretch.length);
  std::memset(spare, 0, count * sizeof(float));
  if (from < to) std::memcpy(spare + (from - first), stretch.samples + from, (to - from) * sizeof(float));
  return spare;
}

TORCHCEP_INLINE Vec lane_products(const float* samples, const float* taps, int64_t count) {
  Vec sums[4] = {};
  int64_t k = 0;
  for (; k + 4 * kLanes <= count; k += 4 * kLanes) {
#pragma GCC unroll 4
    for (int i = 0; i < 4; ++i) sums[i] += load<Vec>(samples + k + i * kLanes) * load<Vec>(taps + k + i * kLanes);
  }
  for (; k < count; k += kLanes) sums[0] += load<Vec>(samples + k) * load<Vec>(taps + k);
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

// Each lane holds a tap. It takes any ratio and any count.
inline void filter_by_taps(const Polyphase& filter, const Stretch& stretch, float* spare) {
  const int64_t taps = filter.taps;
  const double rows_per_part = double(filter.phases) / filter.up;
  Position at(filter, stretch.start);
  for (int64_t first = 0; first < stretch.count; first += 4) {
    Vec sums[4];
    for (Vec& sum : sums) {
      const float* samples = samples_from(stretch, at.sample - filter.lead, filter.width(), spare);
      const double place = at.fraction * rows_per_part;
      const int64_t phase = int64_t(place);
      sum = lane_products(samples, filter.row(phase), taps);
      if (place != phase) sum += (lane_products(samples, filter.row(phase + 1), taps) - sum) * float(place - phase);
      at.advance();
    }
    transpose_quads(sums);
    const Vec quads = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    Quad outputs{};
    for (int lane = 0; lane < kLanes; lane += 4) outputs += load<Quad>(reinterpret_cast<const float*>(&quads) + lane);
    for (int i = 0; i < 4; ++i) {
      if (first + i < stretch.count) stretch.out[first + i] = outputs[i];
    }
  }
}

// Each lane of two vectors holds a segment of whole periods, so that all lanes need the same tap at the same time.
inline void filter_by_periods(const Polyphase& filter, const Stretch& stretch, const Tiling& tiling, float* memory) {
  constexpr int kSegments = 2 * kLanes, kGroup = Polyphase::kGroup;
  Position at(filter, stretch.start);
  const int64_t origin = at.sample, outputs = tiling.outputs, step = tiling.step, read = tiling.read;
  Vec* __restrict columns = reinterpret_cast<Vec*>(memory);
  float *spare_out = memory + kSegments * read, *spare_in = spare_out + kSegments * outputs;

  const float* samples = samples_from(stretch, origin - filter.lead, (kSegments - 1) * step + read, spare_in);
  for (int half = 0; half < 2; ++half) {
    const float* rows[kLanes];
    for (int lane = 0; lane < kLanes; ++lane) rows[lane] = samples + (half * kLanes + lane) * step;
    for (int64_t n = 0; n < read; n += 4) {
      Vec v[4] = {load_quads(rows, n), load_quads(rows + 1, n), load_quads(rows + 2, n), load_quads(rows + 3, n)};
      transpose_quads(v);
#pragma GCC unroll 4
      for (int i = 0; i < 4; ++i) columns[2 * (n + i) + half] = v[i];
    }
  }

  float* const out = stretch.count == kSegments * outputs ? stretch.out : spare_out;
  // The next tile's samples are fetched while this one's are multiplied.
  int64_t ahead = origin + kSegments * step;
  const int64_t lines_per_group = kSegments * step * kGroup / outputs / 16 + 1;
  for (int64_t first = 0; first < outputs; first += kGroup) {
    for (int64_t line = 0; line < lines_per_group && ahead < stretch.length; ++line, ahead += 16) {
      __builtin_prefetch(stretch.samples + ahead, 0, 2);
    }
    const int64_t lowest = at.sample;
    const float* taps[kGroup];
    int64_t count = 0;
#pragma GCC unroll 4
    for (int i = 0; i < kGroup; ++i) {
      taps[i] = filter.row(at.fraction) - (at.sample - lowest), count = filter.taps + at.sample - lowest;
      at.advance();
    }
    Vec low[kGroup] = {}, high[kGroup] = {};
    const Vec* column = columns + 2 * (lowest - origin);
#pragma GCC unroll 2
    for (int64_t k = 0; k < count; ++k, column += 2) {
#pragma GCC unroll 4
      for (int i = 0; i < kGroup; ++i) low[i] += column[0] * taps[i][k], high[i] += column[1] * taps[i][k];
    }
    transpose_quads(low), transpose_quads(high);
#pragma GCC unroll 16
    for (int lane = 0; lane < kLanes; ++lane) {
      store_quad(out + lane * outputs + first, low[lane % 4], lane / 4);
      store_quad(out + (kLanes + lane) * outputs + first, high[lane % 4], lane / 4);
    }
  }
  if (out != stretch.out) std::memcpy(stretch.out, out, stretch.count * sizeof(float));
}

// The loops of a polyphase filter. Included once per instruction set.
#include "../fused/places.h"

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

// Fills the table with a block in each lane. An FFT spreads its rounding, and any NaN, over the whole block. So this
// returns the lanes in which no eighth is more than 60 dB below the whole.
inline Ints load_blocks(const FftPlan& plan, const float* samples, int64_t step, Vec* table) {
  const float* rows[kLanes];
  for (int lane = 0; lane < kLanes; ++lane) rows[lane] = samples + lane * step;
  const int* slots = plan.slots.data();
  const int64_t size = plan.slots.size(), quads = size / 4;
  Vec total{}, least = splat(INFINITY);
  for (int64_t eighth = 0, n = 0; eighth < 8; ++eighth) {
    Vec energy{};
    for (const int64_t end = 4 * (quads * (eighth + 1) / 8); n < end; n += 4) {
      Vec v[4] = {load_quads(rows, n), load_quads(rows + 1, n), load_quads(rows + 2, n), load_quads(rows + 3, n)};
      transpose_quads(v);
      energy += (v[0] * v[0] + v[1] * v[1]) + (v[2] * v[2] + v[3] * v[3]);
#pragma GCC unroll 4
      for (int i = 0; i < 4; ++i) placed(table, slots[n + i]) = v[i];
    }
    total += energy, least = energy < least ? energy : least;
  }
  return (total * 1e-6f <= least) & (total < INFINITY);
}

// Each lane holds a block. The stretch begins with a period.
inline void filter_by_blocks(const Polyphase& filter, const Stretch& stretch, const Kernel& kernel, float* memory) {
  const Blocks& blocks = *filter.blocks;
  const FftPlan &in = blocks.of_inputs, &out = blocks.of_outputs;
  const int64_t outputs = blocks.outputs, read = (kLanes - 1) * blocks.step + in.slots.size();
  Vec *inputs = reinterpret_cast<Vec*>(memory), *results = inputs + 2 * FftPlan::kRows * in.columns;
  Vec* bins = results + 2 * FftPlan::kRows * out.columns;
  float* spare = reinterpret_cast<float*>(bins + blocks.longest() / 2 + 2);

  const int64_t origin = stretch.start / filter.up - filter.lead;
  const float* samples = samples_from(stretch, origin, read, spare);
  const Ints is_level = load_blocks(in, samples, blocks.step, inputs);
  kernel.transform(in, false, memory, reinterpret_cast<float*>(bins));
  for (const FftPlan::Result& bin : out.results) results[2 * bin.place] = results[2 * bin.place + 1] = Vec{};
  for (const int place : out.repeats) results[2 * place] = results[2 * place + 1] = Vec{};
  int64_t ahead = origin + read;
  for (const auto& [from, to, gain] : blocks.terms) {
    if ((ahead += 16) < stretch.length) __builtin_prefetch(stretch.samples + ahead, 0, 2);
    const Vec re = inputs[2 * from.place], im = inputs[2 * from.place + 1] * from.sign;
    results[2 * to.place] += re * gain.re - im * gain.im;
    results[2 * to.place + 1] += (re * gain.im + im * gain.re) * to.sign;
  }
  for (size_t bin = 0; bin <= out.results.size(); ++bin) bins[bin] = splat(1);
  kernel.transform(out, true, reinterpret_cast<float*>(results), reinterpret_cast<float*>(bins));

  float* const target = stretch.count == kLanes * outputs ? stretch.out : spare;
  const int* slots = out.slots.data();
  for (int64_t quad = 0; quad < outputs; quad += 4) {
    const int64_t m = std::min(quad, outputs - 4);
    Vec v[4];
#pragma GCC unroll 4
    for (int i = 0; i < 4; ++i) v[i] = placed(results, slots[m + i]);
    transpose_quads(v);
#pragma GCC unroll 16
    for (int lane = 0; lane < kLanes; ++lane) store_quad(target + lane * outputs + m, v[lane % 4], lane / 4);
  }
  if (target != stretch.out) std::memcpy(stretch.out, target, stretch.count * sizeof(float));
  for (int64_t lane = 0, first = 0; first < stretch.count; ++lane, first += outputs) {
    if (!is_level[lane]) filter_by_taps(filter, stretch.part(first, outputs, filter.down), spare);
  }
}

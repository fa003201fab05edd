// The FFT of a tile to its squared spectrum, and the adjoint. FftPlan describes the table that it works on.
#include "places.h"

// The places of a column that are read. The usual windows leave the last ones zero, and these are never written.
inline int filled_places(const Job& job) {
  const FftPlan& plan = *job.plan;
  if (plan.radix != 32 || plan.passes[0].twiddles.empty()) return plan.radix;
  return job.win_length <= 16 * plan.columns ? 16 : job.win_length <= 25 * plan.columns ? 25 : 32;
}

template <int kRadix, bool kAdjoint, int kFilled = kRadix>
void transform_columns(Vec* tile, int columns) {
  for (Vec* column = tile; columns > 0; --columns, column += 2 * FftPlan::kRows) {
    Complex* rows = reinterpret_cast<Complex*>(column);
    if constexpr (kRadix == 1) {
      rows->im = Vec{};
    } else if constexpr (kRadix % 2) {
      constexpr int kPrime = kRadix == 25 ? 5 : 3;
      kAdjoint ? real_dft_of_square_adjoint<kPrime>(rows, column) : real_dft_of_square<kPrime>(column, rows);
    } else {
      kAdjoint ? real_dft_of_halves_adjoint<kRadix>(rows, column) : real_dft_of_halves<kRadix, kFilled>(column, rows);
    }
  }
}

template <bool kAdjoint>
void transform_columns(const Job& job, Vec* tile) {
  const int columns = job.plan->columns, filled = kAdjoint ? 32 : filled_places(job);
  switch (job.plan->radix) {
    case 1: return transform_columns<1, kAdjoint>(tile, columns);
    case 2: return transform_columns<2, kAdjoint>(tile, columns);
    case 9: return transform_columns<9, kAdjoint>(tile, columns);
    case 16: return transform_columns<16, kAdjoint>(tile, columns);
    case 25: return transform_columns<25, kAdjoint>(tile, columns);
  }
  if (filled == 16) return transform_columns<32, false, 16>(tile, columns);
  if (filled == 25) return transform_columns<32, false, 25>(tile, columns);
  transform_columns<32, kAdjoint>(tile, columns);
}

// The hardware prefetcher cannot follow so many short runs of samples, and a burst of prefetches would stall.
// So the last pass fetches a little for every third bin.
struct Prefetcher {
  // A tile's new samples grow with its lanes, and a step must not skip cache lines.
  static constexpr int kLinesPerStep = (kLanes + 7) / 8;

  const char* next;
  int64_t stride;

  Prefetcher(const Job& job, const void* item, int64_t from, int64_t end, int sample_size)
      : next(static_cast<const char*>(item) + std::clamp<int64_t>(from, 0, end) * sample_size),
        stride((end - std::clamp<int64_t>(from, 0, end)) * sample_size /
               int64_t(job.plan->bins.size() * 5 / 16 * kLinesPerStep + 1)) {}

  TORCHCEP_INLINE void step() {
    for (int line = 0; line < kLinesPerStep; ++line) __builtin_prefetch(next += stride, 0, 2);
  }
};

// What a pass does. A last one also gives the squared magnitudes, or starts from their gradients.
enum Task { kInner, kInnerAdjoint, kLast, kLastKeepingSpectrum, kLastAdjoint };

// Those that a pass works on.
struct Rows {
  Complex* table;
  int64_t first, stop;
  Vec* squared;
  Prefetcher ahead;
};

template <int kRadix, Task kTask, bool kTwiddled>
TORCHCEP_INLINE void transform_legs(Complex* at, int64_t apart, const Twiddle* __restrict twiddles,
                                    const int* __restrict bins, Vec* __restrict squared, Prefetcher& ahead) {
  constexpr bool kAdjoint = kTask == kInnerAdjoint || kTask == kLastAdjoint;
  complex_dft<kRadix>(
      [&](int leg) TORCHCEP_LAMBDA {
        const Complex value = fetch(at[leg * apart]);
        if (kAdjoint) return swapped(kTask == kLastAdjoint ? value * placed(squared, bins[leg]) : value);
        return kTwiddled && leg ? value * twiddles[leg - 1] : value;
      },
      [&](int leg, Complex value) TORCHCEP_LAMBDA {
        if (kAdjoint) value = swapped(kTwiddled && leg ? value * twiddles[leg - 1] : value);
        if (kTask != kLast) assign(at[leg * apart], value);
        if (kTask == kLast || kTask == kLastKeepingSpectrum) placed(squared, bins[leg]) = squared_magnitude(value);
        if (kTask >= kLast && leg % 3 == 1) ahead.step();
      });
}

template <int kRadix, Task kTask, bool kTwiddled = true>
void run_pass(const FftPlan& plan, const Pass& pass, Rows& rows) {
  const int64_t apart = (kTask >= kLast ? 1 : pass.stride) * FftPlan::kRows,
                blocks = plan.columns / kRadix / pass.stride;
  const Twiddle* twiddles = pass.twiddles.data() + kTwiddled * rows.first * blocks * (kRadix - 1);
  const int* bins = plan.bins.data() + rows.first * plan.columns;
  Vec* const squared = rows.squared;
  Prefetcher ahead = rows.ahead;
  for (Complex *row = rows.table + rows.first, *stop = rows.table + rows.stop; row < stop; ++row) {
    for (int64_t block = 0; block < blocks; ++block, twiddles += kTwiddled * (kRadix - 1), bins += kRadix) {
      for (int64_t offset = 0; offset < apart; offset += FftPlan::kRows) {
        transform_legs<kRadix, kTask, kTwiddled>(row + block * kRadix * apart + offset, apart, twiddles, bins, squared,
                                                 ahead);
      }
    }
  }
  rows.ahead = ahead;
}

template <Task kTask, bool kTwiddled = true>
TORCHCEP_INLINE void run_pass(const FftPlan& plan, const Pass& pass, Rows& rows) {
  if constexpr (kTask >= kLast) {
    if (pass.radix == 16) return run_pass<16, kTask, kTwiddled>(plan, pass, rows);
    if (pass.radix == 1) return run_pass<1, kTask, false>(plan, pass, rows);
  }
  switch (pass.radix) {
    case 2: return run_pass<2, kTask, kTwiddled>(plan, pass, rows);
    case 3: return run_pass<3, kTask, kTwiddled>(plan, pass, rows);
    case 4: return run_pass<4, kTask, kTwiddled>(plan, pass, rows);
    case 5: return run_pass<5, kTask, kTwiddled>(plan, pass, rows);
    case 7: return run_pass<7, kTask, kTwiddled>(plan, pass, rows);
    default: return run_pass<8, kTask, kTwiddled>(plan, pass, rows);
  }
}

// A long row goes through all its passes while it is in the cache. `squared` has a place for a bin past the last.
template <Task kLastTask>
void transform_rows(const FftPlan& plan, Vec* tile, Vec* squared, Prefetcher ahead) {
  const Pass *first = plan.passes.data(), *last = &plan.passes.back();
  const int at_once = plan.columns <= 16 ? plan.rows() : 1;
  for (Rows rows{reinterpret_cast<Complex*>(tile), 0, at_once, squared, ahead}; rows.first < plan.rows();
       rows.first = rows.stop, rows.stop += at_once) {
    for (const Pass* pass = first; kLastTask != kLastAdjoint && pass < last; ++pass) {
      run_pass<kInner>(plan, *pass, rows);
    }
    last->twiddles.empty() ? run_pass<kLastTask, false>(plan, *last, rows) : run_pass<kLastTask>(plan, *last, rows);
    for (const Pass* pass = last; kLastTask == kLastAdjoint && pass > first;) {
      run_pass<kInnerAdjoint>(plan, *--pass, rows);
    }
  }
}

inline void transform_table(const FftPlan& plan, bool is_adjoint, float* table, float* bins) {
  Job job{};
  job.plan = &plan, job.win_length = plan.slots.size();
  Vec *tile = reinterpret_cast<Vec*>(table), *squared = reinterpret_cast<Vec*>(bins);
  const Prefetcher nothing(job, table, 0, 0, 0);
  if (is_adjoint) {
    transform_rows<kLastAdjoint>(plan, tile, squared, nothing), transform_columns<true>(job, tile);
  } else {
    transform_columns<false>(job, tile), transform_rows<kLastKeepingSpectrum>(plan, tile, squared, nothing);
  }
}

// The FFT of a tile, and its adjoint. One frame per lane: the butterflies need no shuffles.

struct __attribute__((may_alias)) Complex {
  Vec re, im;
};

TORCHCEP_INLINE Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
TORCHCEP_INLINE Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
TORCHCEP_INLINE Complex operator*(Complex a, float b) { return {a.re * b, a.im * b}; }
TORCHCEP_INLINE Complex operator*(Complex a, Vec b) { return {a.re * b, a.im * b}; }
TORCHCEP_INLINE Complex operator*(Complex a, Twiddle w) {
  return {a.re * w.re - a.im * w.im, a.re * w.im + a.im * w.re};
}
TORCHCEP_INLINE Complex conjugate(Complex a) { return {a.re, -a.im}; }
TORCHCEP_INLINE Complex times_minus_i(Complex a) { return {a.im, -a.re}; }
TORCHCEP_INLINE Vec squared_magnitude(Complex a) { return a.re * a.re + a.im * a.im; }

template <int kRadix>
TORCHCEP_INLINE void butterfly(Complex* x) {
  if constexpr (kRadix == 2) {
    const Complex sum = x[0] + x[1];
    x[1] = x[0] - x[1];
    x[0] = sum;
  } else if constexpr (kRadix == 3) {
    const Complex sum = x[1] + x[2], turned = times_minus_i(x[1] - x[2]) * 0.866025404f;
    const Complex middle = x[0] - sum * 0.5f;
    x[0] = x[0] + sum;
    x[1] = middle + turned;
    x[2] = middle - turned;
  } else if constexpr (kRadix == 4) {
    const Complex a = x[0] + x[2], b = x[0] - x[2], c = x[1] + x[3], d = times_minus_i(x[1] - x[3]);
    x[0] = a + c;
    x[1] = b + d;
    x[2] = a - c;
    x[3] = b - d;
  } else if constexpr (kRadix == 5) {
    constexpr float cos1 = 0.309016994f, cos2 = -0.809016994f, sin1 = 0.951056516f, sin2 = 0.587785252f;
    const Complex sum1 = x[1] + x[4], sum2 = x[2] + x[3], gap1 = x[1] - x[4], gap2 = x[2] - x[3];
    const Complex even1 = x[0] + sum1 * cos1 + sum2 * cos2, even2 = x[0] + sum1 * cos2 + sum2 * cos1;
    const Complex odd1 = times_minus_i(gap1 * sin1 + gap2 * sin2), odd2 = times_minus_i(gap1 * sin2 - gap2 * sin1);
    x[0] = x[0] + sum1 + sum2;
    x[1] = even1 + odd1;
    x[2] = even2 + odd2;
    x[3] = even2 - odd2;
    x[4] = even1 - odd1;
  } else {
    Complex even[4] = {x[0], x[2], x[4], x[6]}, odd[4] = {x[1], x[3], x[5], x[7]};
    butterfly<4>(even);
    butterfly<4>(odd);
    odd[1] = (odd[1] + times_minus_i(odd[1])) * 0.707106781f;
    odd[2] = times_minus_i(odd[2]);
    odd[3] = (times_minus_i(odd[3]) - odd[3]) * 0.707106781f;
#pragma GCC unroll 4
    for (int k = 0; k < 4; ++k) {
      x[k] = even[k] + odd[k];
      x[k + 4] = even[k] - odd[k];
    }
  }
}

// Swapping real and imaginary parts conjugates a transform, so the adjoint reuses the butterflies and twiddles.
// The butterfly's inputs from kFilled on are known to be zeros, and are not read.
template <int kRadix, bool kAdjoint, bool kTwiddled, int kFilled = kRadix>
TORCHCEP_INLINE void transform_legs(Complex* at, int64_t stride, const Twiddle* twiddles) {
  Complex x[kRadix];
#pragma GCC unroll 8
  for (int leg = 0; leg < kRadix; ++leg) {
    const Vec re = leg < kFilled ? at[leg * stride].re : Vec{}, im = leg < kFilled ? at[leg * stride].im : Vec{};
    x[leg] = kAdjoint ? Complex{im, re} : Complex{re, im};
    if (kAdjoint && kTwiddled && leg) x[leg] = x[leg] * twiddles[leg - 1];
  }
  butterfly<kRadix>(x);
#pragma GCC unroll 8
  for (int leg = 0; leg < kRadix; ++leg) {
    if (!kAdjoint && kTwiddled && leg) x[leg] = x[leg] * twiddles[leg - 1];
    at[leg * stride].re = kAdjoint ? x[leg].im : x[leg].re;
    at[leg * stride].im = kAdjoint ? x[leg].re : x[leg].im;
  }
}

template <int kRadix, bool kAdjoint, int kFilled = kRadix>
void run_pass(Complex* __restrict tile, int points, const Pass& pass) {
  const int64_t stride = pass.stride;
  const Twiddle* __restrict twiddles = pass.twiddles.data();
  if (stride == 1) {
    for (int at = 0; at < points; at += kRadix) transform_legs<kRadix, kAdjoint, false>(tile + at, 1, nullptr);
    return;
  }
  for (Complex* block = tile; block < tile + points; block += kRadix * stride) {
    transform_legs<kRadix, kAdjoint, false, kFilled>(block, stride, nullptr);
    for (int64_t offset = 1; offset < stride; ++offset) {
      transform_legs<kRadix, kAdjoint, true, kFilled>(block + offset, stride, twiddles + offset * (kRadix - 1));
    }
  }
}

// Whether the first pass takes the tile's second half as zeros, which then need not be written.
inline bool skips_second_half(const Job& job) {
  return 2 * job.win_length <= job.n_fft && job.plan->passes.size() > 1 && job.plan->passes[0].radix == 8;
}

// Natural order in, digit-reversed order out; the adjoint goes the other way.
template <bool kAdjoint>
void transform(Complex* tile, const Job& job, size_t passes_left_out = 0) {
  const FftPlan& plan = *job.plan;
  const size_t count = plan.passes.size() - passes_left_out;
  const bool is_half_empty = !kAdjoint && skips_second_half(job);
  if (is_half_empty) run_pass<8, false, 4>(tile, plan.points, plan.passes[0]);
  for (size_t step = is_half_empty; step < count; ++step) {
    const Pass& pass = plan.passes[kAdjoint ? count - 1 - step : step];
    switch (pass.radix) {
      case 2: run_pass<2, kAdjoint>(tile, plan.points, pass); break;
      case 3: run_pass<3, kAdjoint>(tile, plan.points, pass); break;
      case 4: run_pass<4, kAdjoint>(tile, plan.points, pass); break;
      case 5: run_pass<5, kAdjoint>(tile, plan.points, pass); break;
      default: run_pass<8, kAdjoint>(tile, plan.points, pass);
    }
  }
}

// Bin k of the real spectrum, and the conjugate of bin points - k. The window carries the factor of one half.
struct BinPair {
  Complex low, high;
};

TORCHCEP_INLINE BinPair split_bins(const Complex& low, const Complex& high, Twiddle w) {
  const Complex even{low.re + high.re, low.im - high.im};
  const Complex odd{low.im + high.im, high.re - low.re};
  // Written like this, it compiles to six multiply-adds.
  const Complex sum{even.re + odd.re * w.re - odd.im * w.im, even.im + odd.re * w.im + odd.im * w.re};
  return {sum, Complex{even.re * 2.f - sum.re, even.im * 2.f - sum.im}};
}

// The hardware prefetcher cannot follow so many short runs of samples, and a burst of prefetches would stall.
// So the loops over pairs of bins fetch a little at each step.
struct Prefetcher {
  const char* next;
  int64_t stride;

  Prefetcher(const Job& job, const void* item, int64_t from, int64_t end, int sample_size)
      : next(static_cast<const char*>(item) + std::clamp<int64_t>(from, 0, end) * sample_size),
        stride((end - std::clamp<int64_t>(from, 0, end)) * sample_size / (job.n_fft / 4 + 4)) {}

  TORCHCEP_INLINE void step() { __builtin_prefetch(next += stride, 0, 2); }
};

inline void squared_spectrum(const Complex* __restrict tile, const FftPlan& plan, Vec* __restrict power,
                             Prefetcher ahead) {
  const int64_t points = plan.points;
  const int* place = plan.place.data();
  const Twiddle* split = plan.split.data();
#pragma GCC unroll 2
  for (int64_t k = 0; k <= points / 2; ++k) {
    ahead.step();
    const BinPair bins = split_bins(tile[place[k]], tile[place[points - k]], split[k]);
    power[points - k] = squared_magnitude(bins.high);
    power[k] = squared_magnitude(bins.low);
  }
}

// A last pass of radix 4 joined with squared_spectrum, which saves storing the complex spectrum.
// The butterfly that holds frequency k has its partners, points - k, in one other butterfly.
inline void last_pass_to_squared_spectrum(const Complex* __restrict tile, const FftPlan& plan, Vec* __restrict power,
                                          Prefetcher ahead) {
  const int64_t points = plan.points, quarter = points / 4;
  const int* place = plan.place.data();
  const Twiddle* split = plan.split.data();
  auto finish = [&](int64_t frequency, Complex* x) __attribute__((always_inline)) {
    const Complex* from = tile + place[frequency];
#pragma GCC unroll 4
    for (int leg = 0; leg < 4; ++leg) x[leg] = {from[leg].re, from[leg].im};
    butterfly<4>(x);
  };
  auto write = [&](int64_t k, const Complex& low, const Complex& high) __attribute__((always_inline)) {
    const BinPair bins = split_bins(low, high, split[k]);
    power[points - k] = squared_magnitude(bins.high);
    power[k] = squared_magnitude(bins.low);
    ahead.step();
  };
  Complex low[4], high[4];
  finish(0, low);
  write(0, low[0], low[0]);
  write(quarter, low[1], low[3]);
  write(2 * quarter, low[2], low[2]);
  for (int64_t k = 1; k <= quarter / 2; ++k) {
    finish(k, low);
    finish(quarter - k, high);
#pragma GCC unroll 4
    for (int leg = 0; leg < 4; ++leg) write(k + leg * quarter, low[leg], high[3 - leg]);
  }
}

// Replaces the tile by its gradient. The square's factor of two is left out, since the window is stored halved.
inline void squared_spectrum_adjoint(Complex* __restrict tile, const FftPlan& plan, const Vec* __restrict grad,
                                     Prefetcher ahead) {
  const int64_t points = plan.points;
  const int* place = plan.place.data();
  const Twiddle* split = plan.split.data();
  for (int64_t k = 0; k <= points / 2; ++k) {
    ahead.step();
    Complex &low = tile[place[k]], &high = tile[place[points - k]];
    const BinPair bins = split_bins(low, high, split[k]);
    const Complex grad_low = bins.low * grad[k];
    const Complex grad_high = bins.high * (2 * k == points ? Vec{} : grad[points - k]);
    const Complex even = grad_low + grad_high;
    const Complex odd = times_minus_i((grad_high - grad_low) * Twiddle{split[k].re, -split[k].im});
    Complex to_low = even + odd;
    const Complex to_high = conjugate(even - odd);
    if (&low == &high) to_low = to_low + to_high;
    // Copying whole structs would go through memory in small pieces.
    high.re = to_high.re, high.im = to_high.im;
    low.re = to_low.re, low.im = to_low.im;
  }
}

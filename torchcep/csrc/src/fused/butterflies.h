// Small DFTs, complex and real, as straight code. One frame per lane: they need no shuffles.

#define TORCHCEP_UNROLLED _Pragma("GCC unroll 32")
#define TORCHCEP_LAMBDA __attribute__((always_inline))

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
// Swapping the parts before and after conjugates a transform, so the adjoints reuse the butterflies and twiddles.
TORCHCEP_INLINE Complex swapped(Complex a) { return {a.im, a.re}; }
TORCHCEP_INLINE Complex times_minus_i(Complex a) { return {a.im, -a.re}; }
TORCHCEP_INLINE Vec squared_magnitude(Complex a) { return a.re * a.re + a.im * a.im; }

// exp(-2 pi i k / kSize) for each k, by its series, since the library's sine cannot run at compile time.
template <int kSize>
struct Roots {
  Twiddle at[kSize]{};

  constexpr Roots() {
    for (int k = 0; k < kSize; ++k) {
      const double angle = 2 * kPi * (2 * k > kSize ? k - kSize : k) / kSize;
      double cosine = 1, sine = 1;
      for (int order = 30; order > 0; order -= 2) {
        cosine = 1 - cosine * angle * angle / (order * (order - 1));
        sine = 1 - sine * angle * angle / (order * (order + 1));
      }
      at[k] = {float(cosine), float(-angle * sine)};
    }
  }
};

template <int kSize>
constexpr Roots<kSize> kRoots;

// Times root k, which must be a constant once the caller's loops are unrolled.
template <int kSize>
TORCHCEP_INLINE Complex turned(Complex a, int k) {
  if (k == 0) return a;
  if (4 * k == kSize) return times_minus_i(a);
  if (8 * k == kSize) return (a + times_minus_i(a)) * 0.707106781f;
  if (8 * k == 3 * kSize) return Complex{(a.im - a.re) * 0.707106781f, (a.re + a.im) * -0.707106781f};
  return a * kRoots<kSize>.at[k];
}

// In place, and in natural order.
template <int kRadix>
TORCHCEP_INLINE void butterfly(Complex* x) {
  if constexpr (kRadix == 2) {
    const Complex sum = x[0] + x[1];
    x[1] = x[0] - x[1];
    x[0] = sum;
  } else if constexpr (kRadix == 3) {
    const Complex sum = x[1] + x[2], odd = times_minus_i(x[1] - x[2]) * 0.866025404f;
    const Complex middle = x[0] - sum * 0.5f;
    x[0] = x[0] + sum;
    x[1] = middle + odd;
    x[2] = middle - odd;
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
  } else if constexpr (kRadix == 7) {
    const Complex first = x[0], sums[] = {x[1] + x[6], x[2] + x[5], x[3] + x[4]};
    const Complex gaps[] = {x[1] - x[6], x[2] - x[5], x[3] - x[4]};
    x[0] = first + sums[0] + sums[1] + sums[2];
    TORCHCEP_UNROLLED
    for (int k = 1; k <= 3; ++k) {
      const Twiddle a = kRoots<7>.at[k], b = kRoots<7>.at[2 * k], c = kRoots<7>.at[3 * k % 7];
      const Complex even = first + sums[0] * a.re + sums[1] * b.re + sums[2] * c.re;
      const Complex odd = times_minus_i(gaps[0] * a.im + gaps[1] * b.im + gaps[2] * c.im);
      x[k] = even - odd, x[7 - k] = even + odd;
    }
  } else {
    static_assert(kRadix == 1);
  }
}

// Any radix up to 16. Values are fetched by `in(j)` as late as may be, and handed to `out(k, value)` as early, since
// they outnumber the registers. All are fetched before the first is handed on.
template <int kRadix, class In, class Out>
TORCHCEP_INLINE void complex_dft(const In& in, const Out& out) {
  constexpr int kSecond = kRadix > 5 ? kRadix / 4 : 1, kFirst = kRadix / kSecond;
  Complex between[kFirst][kSecond];
  TORCHCEP_UNROLLED
  for (int j = 0; j < kSecond; ++j) {
    Complex x[kFirst];
    TORCHCEP_UNROLLED
    for (int i = 0; i < kFirst; ++i) x[i] = in(j + kSecond * i);
    butterfly<kFirst>(x);
    TORCHCEP_UNROLLED
    for (int k = 0; k < kFirst; ++k) between[k][j] = turned<kRadix>(x[k], j * k);
  }
  TORCHCEP_UNROLLED
  for (int k = 0; k < kFirst; ++k) {
    butterfly<kSecond>(between[k]);
    TORCHCEP_UNROLLED
    for (int q = 0; q < kSecond; ++q) out(k + kFirst * q, between[k][q]);
  }
}

// The row that holds a frequency of a real DFT, or its mirror image.
constexpr int row_of(int frequency, int size) { return 2 * frequency > size ? size - frequency : frequency; }

// Copying a whole struct would go through memory in small pieces.
TORCHCEP_INLINE void assign(Complex& to, Complex value) { to.re = value.re, to.im = value.im; }
TORCHCEP_INLINE Complex fetch(const Complex& from) { return {from.re, from.im}; }

// A real DFT of a power of two, into every kStep-th of the `rows`, which may overlap `x`. The sums of its halves give
// the even frequencies, and their differences the others. Samples from kFilled on are zeros, and are not read.
template <int kSize, int kFilled = kSize, int kStep = 1>
TORCHCEP_INLINE void real_dft_of_halves(const Vec* x, Complex* rows) {
  if constexpr (kSize == 2) {
    const Vec sum = x[0] + x[1], difference = x[0] - x[1];
    assign(rows[0], {sum, Vec{}}), assign(rows[kStep], {difference, Vec{}});
  } else {
    constexpr int kHalf = kSize / 2, kQuarter = kSize / 4;
    Vec sums[kHalf];
    complex_dft<kQuarter>(
        [&](int j) TORCHCEP_LAMBDA {
          const int l = j + kQuarter;
          const bool has_first = j + kHalf < kFilled, has_second = l + kHalf < kFilled;
          sums[j] = has_first ? x[j] + x[j + kHalf] : x[j], sums[l] = has_second ? x[l] + x[l + kHalf] : x[l];
          return turned<kSize>({has_first ? x[j] - x[j + kHalf] : x[j], has_second ? x[l + kHalf] - x[l] : -x[l]}, j);
        },
        [&](int q, Complex value) TORCHCEP_LAMBDA { assign(rows[row_of(4 * q + 1, kSize) * kStep], value); });
    real_dft_of_halves<kHalf, kHalf, 2 * kStep>(sums, rows);
  }
}

template <int kSize, int kStep = 1>
TORCHCEP_INLINE void real_dft_of_halves_adjoint(const Complex* rows, Vec* x) {
  if constexpr (kSize == 2) {
    const Vec sum = rows[0].re, difference = rows[kStep].re;
    x[0] = sum + difference, x[1] = sum - difference;
  } else {
    constexpr int kHalf = kSize / 2, kQuarter = kSize / 4;
    Vec sums[kHalf];
    real_dft_of_halves_adjoint<kHalf, 2 * kStep>(rows, sums);
    complex_dft<kQuarter>([&](int q) TORCHCEP_LAMBDA { return swapped(rows[row_of(4 * q + 1, kSize) * kStep]); },
                          [&](int j, Complex value) TORCHCEP_LAMBDA {
                            const Complex odd = swapped(turned<kSize>(value, j));
                            const int l = j + kQuarter;
                            x[j] = sums[j] + odd.re, x[j + kHalf] = sums[j] - odd.re;
                            x[l] = sums[l] - odd.im, x[l + kHalf] = sums[l] + odd.im;
                          });
  }
}

// Frequencies 0 to kPrime / 2 of samples that lie `step` apart.
template <int kPrime>
TORCHCEP_INLINE void real_dft_of_prime(const Vec* x, int step, Complex* out) {
  TORCHCEP_UNROLLED
  for (int j = 1; j <= kPrime / 2; ++j) {
    const Vec sum = x[j * step] + x[(kPrime - j) * step], gap = x[j * step] - x[(kPrime - j) * step];
    out[0] = {(j == 1 ? x[0] : out[0].re) + sum, Vec{}};
    TORCHCEP_UNROLLED
    for (int k = 1; k <= kPrime / 2; ++k) {
      const Twiddle w = kRoots<kPrime>.at[j * k % kPrime];
      out[k] = {(j == 1 ? x[0] : out[k].re) + sum * w.re, j == 1 ? gap * w.im : out[k].im + gap * w.im};
    }
  }
}

template <int kPrime>
TORCHCEP_INLINE void real_dft_of_prime_adjoint(const Complex* in, Vec* x, int step) {
  x[0] = in[0].re;
  TORCHCEP_UNROLLED
  for (int j = 1; j <= kPrime / 2; ++j) {
    Vec sum = in[0].re, gap{};
    TORCHCEP_UNROLLED
    for (int k = 1; k <= kPrime / 2; ++k) {
      const Twiddle w = kRoots<kPrime>.at[j * k % kPrime];
      sum += in[k].re * w.re, gap = k == 1 ? in[k].im * w.im : gap + in[k].im * w.im;
    }
    x[0] += in[j].re, x[j * step] = sum + gap, x[(kPrime - j) * step] = sum - gap;
  }
}

// A real DFT of kPrime * kPrime samples, into `rows`, which may overlap `x`.
template <int kPrime>
TORCHCEP_INLINE void real_dft_of_square(const Vec* x, Complex* rows) {
  constexpr int kSize = kPrime * kPrime;
  Complex between[kPrime][kPrime / 2 + 1], lowest[kPrime / 2 + 1];
  Vec sums[kPrime];
  TORCHCEP_UNROLLED
  for (int j = 0; j < kPrime; ++j) real_dft_of_prime<kPrime>(x + j, kPrime, between[j]), sums[j] = between[j][0].re;
  real_dft_of_prime<kPrime>(sums, 1, lowest);
  TORCHCEP_UNROLLED
  for (int k = 0; k <= kPrime / 2; ++k) assign(rows[kPrime * k], lowest[k]);
  TORCHCEP_UNROLLED
  for (int k = 1; k <= kPrime / 2; ++k) {
    complex_dft<kPrime>([&](int j) TORCHCEP_LAMBDA { return turned<kSize>(between[j][k], j * k); },
                        [&](int q, Complex value)
                            TORCHCEP_LAMBDA { assign(rows[row_of(k + kPrime * q, kSize)], value); });
  }
}

template <int kPrime>
TORCHCEP_INLINE void real_dft_of_square_adjoint(const Complex* rows, Vec* x) {
  constexpr int kSize = kPrime * kPrime;
  Complex between[kPrime][kPrime / 2 + 1], lowest[kPrime / 2 + 1];
  Vec sums[kPrime];
  TORCHCEP_UNROLLED
  for (int k = 1; k <= kPrime / 2; ++k) {
    complex_dft<kPrime>([&](int q) TORCHCEP_LAMBDA { return swapped(rows[row_of(k + kPrime * q, kSize)]); },
                        [&](int j, Complex value)
                            TORCHCEP_LAMBDA { between[j][k] = swapped(turned<kSize>(value, j * k)); });
  }
  TORCHCEP_UNROLLED
  for (int k = 0; k <= kPrime / 2; ++k) lowest[k] = fetch(rows[kPrime * k]);
  real_dft_of_prime_adjoint<kPrime>(lowest, sums, 1);
  TORCHCEP_UNROLLED
  for (int j = 0; j < kPrime; ++j)
    between[j][0].re = sums[j], real_dft_of_prime_adjoint<kPrime>(between[j], x + j, kPrime);
}

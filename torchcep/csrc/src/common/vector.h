// Vectors of TORCHCEP_LANES floats, and their elementary functions. Included once per instruction set.

#define TORCHCEP_INLINE inline __attribute__((always_inline))

constexpr int kLanes = TORCHCEP_LANES;
typedef float Vec __attribute__((vector_size(4 * kLanes), may_alias));
typedef int32_t Ints __attribute__((vector_size(4 * kLanes), may_alias));
typedef uint32_t Bits __attribute__((vector_size(4 * kLanes), may_alias));
typedef float Quad __attribute__((vector_size(16)));

TORCHCEP_INLINE Vec splat(float value) { return value - Vec{}; }

TORCHCEP_INLINE Ints lane_numbers() {
  Ints numbers;
  for (int lane = 0; lane < kLanes; ++lane) numbers[lane] = lane;
  return numbers;
}

TORCHCEP_INLINE bool is_any_set(Ints flags) {
  int32_t any = 0;
  for (int lane = 0; lane < kLanes; ++lane) any |= flags[lane];
  return any;
}

template <class T>
TORCHCEP_INLINE T load(const float* from) {
  T value;
  std::memcpy(&value, from, sizeof value);
  return value;
}

TORCHCEP_INLINE void store(float* to, Vec value) { std::memcpy(to, &value, sizeof value); }

// Stores lanes 4 * group to 4 * group + 3. Given single lanes, GCC triples the shuffles of a transposition before it.
TORCHCEP_INLINE void store_quad(float* to, const Vec& value, int group) {
#if TORCHCEP_LANES == 8 && defined(TORCHCEP_X86)
  const Quad quad = group ? _mm256_extractf128_ps(value, 1) : _mm256_castps256_ps128(value);
#else
  const Quad quad = load<Quad>(reinterpret_cast<const float*>(&value) + 4 * group);
#endif
  std::memcpy(to, &quad, sizeof quad);
}

TORCHCEP_INLINE Vec load_lanes(const float* from, int count) {
  if (count == kLanes) return load<Vec>(from);
  Vec value{};
  std::memcpy(&value, from, count * sizeof(float));
  return value;
}

// The same shuffle within every group of four lanes; indices 4 to 7 name the second operand.
#define TORCHCEP_INDEX(group, i) (4 * group + i % 4 + i / 4 * kLanes)
#define TORCHCEP_GROUP(g, i, j, k, l) \
  TORCHCEP_INDEX(g, i), TORCHCEP_INDEX(g, j), TORCHCEP_INDEX(g, k), TORCHCEP_INDEX(g, l)
#if TORCHCEP_LANES == 4
#define TORCHCEP_GROUPS(...) TORCHCEP_GROUP(0, __VA_ARGS__)
#elif TORCHCEP_LANES == 8
#define TORCHCEP_GROUPS(...) TORCHCEP_GROUP(0, __VA_ARGS__), TORCHCEP_GROUP(1, __VA_ARGS__)
#else
#define TORCHCEP_GROUPS(...)                                                                      \
  TORCHCEP_GROUP(0, __VA_ARGS__), TORCHCEP_GROUP(1, __VA_ARGS__), TORCHCEP_GROUP(2, __VA_ARGS__), \
      TORCHCEP_GROUP(3, __VA_ARGS__)
#endif

template <int i, int j, int k, int l>
TORCHCEP_INLINE Vec shuffle(Vec a, Vec b) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, TORCHCEP_GROUPS(i, j, k, l));
#else
  return __builtin_shuffle(a, b, Ints{TORCHCEP_GROUPS(i, j, k, l)});
#endif
}

TORCHCEP_INLINE void transpose_quads(Vec* v) {
  const Vec low01 = shuffle<0, 4, 1, 5>(v[0], v[1]), high01 = shuffle<2, 6, 3, 7>(v[0], v[1]);
  const Vec low23 = shuffle<0, 4, 1, 5>(v[2], v[3]), high23 = shuffle<2, 6, 3, 7>(v[2], v[3]);
  v[0] = shuffle<0, 1, 4, 5>(low01, low23);
  v[1] = shuffle<2, 3, 6, 7>(low01, low23);
  v[2] = shuffle<0, 1, 4, 5>(high01, high23);
  v[3] = shuffle<2, 3, 6, 7>(high01, high23);
}

// Four samples from each of rows 0, 4, 8, ... Joining them as they load saves the costly shuffles across groups.
TORCHCEP_INLINE Vec load_quads(const float* const* rows, int64_t at) {
#if TORCHCEP_LANES == 8 && defined(TORCHCEP_X86)
  return _mm256_loadu2_m128(rows[4] + at, rows[0] + at);
#elif TORCHCEP_LANES == 16 && defined(TORCHCEP_X86)
  const __m512 low = _mm512_castps256_ps512(_mm256_loadu2_m128(rows[4] + at, rows[0] + at));
  return _mm512_insertf32x8(low, _mm256_loadu2_m128(rows[12] + at, rows[8] + at), 1);
#else
  Vec value;
  for (int group = 0; group < kLanes / 4; ++group) {
    std::memcpy(reinterpret_cast<char*>(&value) + 16 * group, rows[4 * group] + at, 16);
  }
  return value;
#endif
}

TORCHCEP_INLINE Vec load_column(const float* const* rows, int64_t at) {
  Vec column;
  for (int lane = 0; lane < kLanes; ++lane) column[lane] = rows[lane][at];
  return column;
}

// The adjoint of load_quads. The quads must not overlap.
TORCHCEP_INLINE void add_quads(float* const* rows, int64_t at, Vec value) {
  const Vec sum = load_quads(rows, at) + value;
#pragma GCC unroll 4
  for (int group = 0; group < kLanes / 4; ++group) store_quad(rows[4 * group] + at, sum, group);
}

TORCHCEP_INLINE Vec square_root(Vec x) {
  Vec root;
  for (int lane = 0; lane < kLanes; ++lane) root[lane] = __builtin_sqrtf(x[lane]);
  return root;
}

// For normal positive x. With AVX-512, an estimate and one of Newton's steps are as precise, and far faster.
TORCHCEP_INLINE Vec square_root_of_normal(Vec x) {
#if TORCHCEP_LANES == 16 && defined(TORCHCEP_X86)
  const Vec inverse = _mm512_rsqrt14_ps(x), root = x * inverse;
  return root + (x - root * root) * (inverse * 0.5f);
#else
  return square_root(x);
#endif
}

constexpr float kLn2High = 0.693359375f, kLn2Low = -2.12194440e-4f;

// For normal positive x; NaN and infinity give NaN.
TORCHCEP_INLINE Vec logarithm(Vec x) {
  const Ints twos = (((Ints)x & 0x7fffffff) - 0x3f3504f3) >> 23;  // leaves a mantissa in [sqrt(1/2), sqrt(2))
  const Vec mantissa = (Vec)(((Ints)x & 0x7fffffff) - twos * (1 << 23));
  const Vec s = (mantissa - 1.f) / (mantissa + 1.f), s2 = s * s;
  const Vec series = 2.f + s2 * (2.f / 3 + s2 * (2.f / 5 + s2 * (2.f / 7 + s2 * (2.f / 9))));
  const Vec n = __builtin_convertvector(twos, Vec);
  return n * kLn2High + (s * series + (n * kLn2Low + (x - x)));
}

TORCHCEP_INLINE Vec exponential(Vec x) {
  x = x < -87.f ? splat(-87.f) : x;
  x = x > 88.f ? splat(88.f) : x;
  constexpr float kRounder = 12582912.f;  // adding it leaves the nearest integer in the low bits
  const Vec shifted = x * 1.44269504f + kRounder, n = shifted - kRounder;
  const Vec r = x - n * kLn2High - n * kLn2Low;
  const Vec tail = 1.f / 24 + r * (1.f / 120 + r * (1.f / 720 + r * (1.f / 5040)));
  const Vec series = 1.f + r * (1.f + r * (0.5f + r * (1.f / 6 + r * tail)));
  return series * (Vec)(((Bits)shifted + 127) << 23);
}

// (e^u - 1) / u and its derivative. Near zero the closed forms cancel, so series stand in.
TORCHCEP_INLINE Vec relative_growth(Vec u, Vec exp_u) {
  const Vec series = 1.f + u * (0.5f + u * (1.f / 6 + u * (1.f / 24 + u * (1.f / 120 + u * (1.f / 720)))));
  return u * u < 0.0625f ? series : (exp_u - 1.f) / u;
}

TORCHCEP_INLINE Vec relative_growth_slope(Vec u, Vec exp_u) {
  const Vec series = 0.5f + u * (1.f / 3 + u * (1.f / 8 + u * (1.f / 30 + u * (1.f / 144 + u * (1.f / 840)))));
  return u * u < 0.0625f ? series : (exp_u - (exp_u - 1.f) / u) / u;
}

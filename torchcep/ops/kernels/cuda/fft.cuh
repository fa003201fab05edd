// Complex FFTs: small ones in a thread's registers, and one of kHalf points in two passes of those.

struct alignas(8) Pair {
  float x, y;
};

inline Pair operator+(Pair a, Pair b) { return {a.x + b.x, a.y + b.y}; }
inline Pair operator-(Pair a, Pair b) { return {a.x - b.x, a.y - b.y}; }
inline Pair operator*(Pair a, Pair b) { return {a.x * b.x - a.y * b.y, a.x * b.y + a.y * b.x}; }
inline Pair operator*(float a, Pair b) { return {a * b.x, a * b.y}; }
inline Pair conjugate(Pair a) { return {a.x, -a.y}; }
inline Pair times_minus_i(Pair a) { return {a.y, -a.x}; }

// exp(-2 pi i k / n), by its series, since the library's sine cannot run at compile time.
constexpr Pair root_of_unity(int k, int n) {
  const double angle = 6.283185307179586 * (4 * k % n) / (4 * n);
  double cosine = 1, sine = 1;
  for (int order = 16; order > 0; order -= 2) {
    cosine = 1 - cosine * angle * angle / (order * (order - 1));
    sine = 1 - sine * angle * angle / (order * (order + 1));
  }
  Pair root{float(cosine), float(-angle * sine)};
  for (int quarter = 0; quarter < 4 * k / n; ++quarter) root = {root.y, -root.x};
  return root;
}

// Entry (row, column) is the root of unity of order N to the power row * column.
template <int N, int Rows, int Columns>
struct Twiddles {
  Pair at[Rows][Columns]{};
  constexpr Twiddles() {
    for (int row = 0; row < Rows; ++row) {
      for (int column = 0; column < Columns; ++column) at[row][column] = root_of_unity(row * column, N);
    }
  }
};

inline void fft(Pair (&v)[2]) {
  const Pair sum = v[0] + v[1];
  v[1] = v[0] - v[1], v[0] = sum;
}

inline void fft(Pair (&v)[4]) {
  const Pair p = v[0] + v[2], q = v[0] - v[2], r = v[1] + v[3], s = times_minus_i(v[1] - v[3]);
  v[0] = p + r, v[1] = q + s, v[2] = p - r, v[3] = q - s;
}

inline void fft(Pair (&v)[5]) {
  constexpr Pair one = root_of_unity(1, 5), two = root_of_unity(2, 5);
  const Pair p = v[1] + v[4], q = times_minus_i(v[4] - v[1]), r = v[2] + v[3], s = times_minus_i(v[3] - v[2]);
  const Pair even1 = v[0] + one.x * p + two.x * r, odd1 = one.y * q + two.y * s;
  const Pair even2 = v[0] + two.x * p + one.x * r, odd2 = two.y * q - one.y * s;
  v[0] = v[0] + p + r, v[1] = even1 + odd1, v[4] = even1 - odd1, v[2] = even2 + odd2, v[3] = even2 - odd2;
}

// Every loop is unrolled, so that the arrays stay in registers and the twiddles become constants.
template <int N>
__forceinline__ void fft(Pair (&v)[N]) {
  constexpr int kRows = N % 4 == 0 ? 4 : 2, kColumns = N / kRows;
  constexpr Twiddles<N, kRows, kColumns> twiddles;
  Pair rows[kRows][kColumns];
#pragma unroll
  for (int c = 0; c < kColumns; ++c) {
    Pair column[kRows];
#pragma unroll
    for (int r = 0; r < kRows; ++r) column[r] = v[r * kColumns + c];
    fft(column);
#pragma unroll
    for (int r = 0; r < kRows; ++r) {
      rows[r][c] = r * c == 0 ? column[r] : 4 * r * c == N ? times_minus_i(column[r]) : column[r] * twiddles.at[r][c];
    }
  }
#pragma unroll
  for (int r = 0; r < kRows; ++r) {
    fft(rows[r]);
#pragma unroll
    for (int c = 0; c < kColumns; ++c) v[r + kRows * c] = rows[r][c];
  }
}

// A block works on a tile of FRAMES frames. In the first pass a frame's threads are neighbours, so that their loads
// coalesce. From then on neighbours hold neighbouring frames.
constexpr int kFirstRadix = kHalf / SECOND_RADIX, kWorkers = SECOND_RADIX, kThreads = FRAMES * kWorkers;
static_assert(kFirstRadix <= kWorkers && kThreads % 32 == 0);
using Spectra = Pair[FRAMES][ROW_LENGTH];

// Sixteen threads read their pairs at once, and must find them in different banks. They are all frames of kApart
// workers. So rows begin kApart banks apart, and neighbouring workers read places at an odd distance.
constexpr int kApart = 16 / FRAMES, kPassStride = SECOND_RADIX + (kApart > 1);
static_assert(ROW_LENGTH % (2 * kApart) == kApart && ROW_LENGTH >= kBins && ROW_LENGTH >= kFirstRadix * kPassStride);

__device__ const Twiddles<kHalf, kFirstRadix, SECOND_RADIX> between_passes;
__device__ const Twiddles<N_FFT, 2, kHalf / 2 + 1> between_halves;

inline int loading_frame() { return threadIdx.x / kWorkers; }
inline int loading_column() { return threadIdx.x % kWorkers; }
inline int own_frame() { return threadIdx.x % FRAMES; }
inline int own_worker() { return threadIdx.x / FRAMES; }

// `v[j]` is point `j * SECOND_RADIX + loading_column()` of the loading frame. Ends with a barrier.
__forceinline__ void transform_tile(Pair (&v)[kFirstRadix], Spectra& spectra) {
  fft(v);
#pragma unroll
  for (int k = 0; k < kFirstRadix; ++k) {
    const int column = loading_column();
    spectra[loading_frame()][k * kPassStride + column] = k ? v[k] * between_passes.at[k][column] : v[k];
  }
  __syncthreads();
  Pair* const row = spectra[own_frame()];
  const int worker = own_worker();
  const bool has_work = kFirstRadix == kWorkers || worker < kFirstRadix;
  Pair w[SECOND_RADIX];
  if (has_work) {
#pragma unroll
    for (int j = 0; j < SECOND_RADIX; ++j) w[j] = row[worker * kPassStride + j];
    fft(w);
  }
  __syncthreads();
  if (has_work) {
#pragma unroll
    for (int k = 0; k < SECOND_RADIX; ++k) row[worker + kFirstRadix * k] = w[k];
  }
  __syncthreads();
}

// From points k and kHalf - k of the complex FFT to twice those bins of the real one. On conjugates, it leads back.
inline void unpack_halves(Pair& lower, Pair& upper, int k) {
  const Pair sum = lower + conjugate(upper), rest = times_minus_i(lower - conjugate(upper)) * between_halves.at[1][k];
  lower = sum + rest, upper = conjugate(sum - rest);
}

// Calls `work(k)` for this thread's share of 0 to kHalf / 2.
template <class Work>
__forceinline__ void for_each_pair_of_bins(Work work) {
#pragma unroll
  for (int first = 0; first <= kHalf / 2; first += kWorkers) {
    if (first + kWorkers <= kHalf / 2 || first + own_worker() <= kHalf / 2) work(first + own_worker());
  }
}

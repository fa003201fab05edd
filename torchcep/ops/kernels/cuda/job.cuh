// What one launch is given. source.py joins the files of this folder, and defines the names in capitals.

// The values match settings.py.
constexpr int kZeros = 0, kSymmetric = 2;
constexpr int kNone = 0, kLog = 1, kRoot = 2;
// These match source.py.
constexpr int kFloat32 = 0, kFloat16 = 1;
constexpr int kMagnitude = 1, kSquare = 2;

// A real FFT is a complex one of half the size.
constexpr int kHalf = N_FFT / 2, kBins = kHalf + 1;
constexpr int kOutputs = FEATURES ? FEATURES : BANDS;

#if SAMPLE_TYPE == 0
using Sample = float;
#else
using Sample = unsigned short;
#endif

// fused.py has the same fields in the same order. A pointer that a kernel does not use may be null.
struct Job {
  const Sample* waveform;
  const long long* lengths;
  const float* window;
  const float* weights;
  const long long* spans;
  const float* exponents;
  const float* matrix;
  float* features;
  const float* grad;
  // A row for each block: the gradients of the weights, the exponents and the matrix, where they are wanted.
  float* sums;
  // For each tile, the gradient of the `tile_span` samples under it.
  float* tile_gradients;
  float* grad_waveform;
  long long samples;
  long long item_stride;
  long long frames;
  long long grad_item_stride;
  long long grad_feature_stride;
  long long grad_frame_stride;
  long long tile_span;
  unsigned tiles;
  unsigned tiles_per_item;
  int hop_length;
  int left_padding;
  int count_offset;
  float preemphasis;
  float power;
  float floor;
  float spectrum_epsilon;
  float energy_epsilon;
  float scale;
};

template <class T>
inline T clamped(T value, T low, T high) {
  return value < low ? low : value > high ? high : value;
}

inline long long item_length(const Job& job, long long item) {
  return job.lengths ? clamped(job.lengths[item], 0LL, job.samples) : job.samples;
}

// The quotient and the remainder of a number that rises in equal steps. A GPU has no instruction that divides.
template <class T>
struct RisingQuotient {
  T whole, rest, divisor, whole_step, rest_step;

  RisingQuotient(T start, T step, T by)
      : whole(start / by), rest(start - whole * by), divisor(by), whole_step(step / by), rest_step(step % by) {}

  void rise() {
    whole += whole_step, rest += rest_step;
    if (rest >= divisor) ++whole, rest -= divisor;
  }
};

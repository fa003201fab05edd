// What one call of the fused operation works on. The kernels know nothing of Python or torch.
#pragma once

#include <algorithm>
#include <cstdint>
#include <optional>
#include <type_traits>
#include <vector>

namespace torchcep {

// The values match ops/settings.py.
enum Padding { kZeros, kReflect, kSymmetric };
enum Compression { kNone, kLog, kRoot, kBoxCox };

constexpr int kMaxFft = 65536;

struct Twiddle {
  float re, im;
};

// One pass over a row, in blocks of radix * stride points. A block's butterflies share radix - 1 twiddles.
struct Pass {
  int radix, stride;
  std::vector<Twiddle> twiddles;  // for each block of each row; none where all would be 1
};

// A real FFT on a table. Each column first gets a real DFT of `radix` samples, which gives it a complex value in each
// of radix / 2 + 1 rows. Each row then gets a complex FFT. Both work in place.
struct FftPlan {
  // The rows that a column has room for. A constant distance saves the last pass all its address arithmetic.
  static constexpr int kRows = 17;
  // Places count in eighths of a vector, which x86 scales to bytes for free.
  static constexpr int kPlacesPerVector = 8;

  int radix, columns;
  std::vector<int> slots;  // each sample's place in the table
  std::vector<Pass> passes;
  std::vector<int> bins;  // the place in the spectrum of each row's results; past the last bin for one that repeats

  // Where the table holds each bin's complex value in the end, and -1 if it is the conjugate; and the other places.
  struct Result {
    int place;
    float sign;
  };
  std::vector<Result> results;
  std::vector<int> repeats;

  int rows() const { return radix / 2 + 1; }
};

// Nothing where the size is too large, or has a factor above 7.
std::optional<FftPlan> make_plan(int64_t n_fft);

// The same or null, from a cache that lasts as long as the process. It is not thread-safe.
const FftPlan* find_plan(int64_t n_fft);

inline float as_float(float sample) { return sample; }
inline float as_float(int16_t sample) { return sample * (1.f / 32768); }

struct Job {
  int64_t win_length, hop_length, n_fft, left_padding, count_offset;
  int padding, remove_dc, compression;
  float preemphasis, power, floor;

  int64_t batch, samples, row_stride, frames, n_bands, n_features;
  const void* waveform;    // (batch, samples), of floats unless is_int16
  const int64_t* lengths;  // (batch), or null
  const float* window;     // (win_length)
  const float* weights;    // (n_bands, bins); or null, and each bin is a band
  const int64_t* spans;    // (n_bands, 2)
  const float* exponents;  // (n_bands), for the roots
  const float* matrix;     // (n_features, n_bands), or null
  float* features;         // (batch, n_features, frames), unless time_major; backward reads their gradient here

  // Null where no gradient is wanted. They arrive with any contents.
  float *grad_waveform, *grad_weights, *grad_exponents, *grad_matrix;

  const FftPlan* plan;

  // As in Settings. A signal's pre-emphasis never comes with remove_dc.
  int signal_preemphasis = 0;
  float spectrum_epsilon = 0, energy_epsilon = 0, scale = 1;
  int time_major = 0, mirrors_first_sample = 0, is_int16 = 0;

  // The features are then (batch, frames, bins) complex values: the DFT, times a weight for its ends and for the rest.
  int is_complex = 0;
  float end_weight = 1, inner_weight = 1;

  int64_t bins() const { return n_fft / 2 + 1; }

  int64_t length_of(int64_t item) const { return lengths ? std::clamp<int64_t>(lengths[item], 0, samples) : samples; }

  int64_t count_frames(int64_t length) const {
    return length > 0 ? std::max<int64_t>((length + count_offset) / hop_length, 0) : 0;
  }

  int64_t frames_of(int64_t item) const { return std::min(count_frames(length_of(item)), frames); }

  // Whether the kernels stay within their arrays.
  bool has_sound_settings() const {
    const auto lies_in = [](int64_t value, int64_t low, int64_t high) { return low <= value && value <= high; };
    return lies_in(win_length, 1, n_fft) && hop_length >= 1 && left_padding <= n_fft &&
           count_offset <= hop_length + n_fft && lies_in(padding, kZeros, kSymmetric) &&
           lies_in(compression, kNone, kBoxCox) && lies_in(signal_preemphasis, 0, !remove_dc);
  }

  // What a signal's pre-emphasis takes for the sample before `source`, or -1 for a zero.
  int64_t predecessor_of(int64_t source, int64_t length) const {
    if (!signal_preemphasis) return -1;
    return source == 0 && mirrors_first_sample ? length > 1 : source - 1;
  }

  // The sample that stands at `position` of the padded item, or -1 for a zero.
  int64_t source_of(int64_t position, int64_t length) const {
    if (position >= 0 && position < length) return position;
    if (padding == kZeros) return -1;
    const int64_t repeats_end = padding == kSymmetric;
    const int64_t period = std::max<int64_t>(2 * (length - 1 + repeats_end), 1);
    const int64_t phase = (position % period + period) % period;
    return phase < length ? phase : period - phase - repeats_end;
  }
};

// Filters are padded with zeros to a multiple of this many weights, and spectra with this many zero bins.
constexpr int kWeightGroup = 4;

// A filter's bins, already within bounds, and where it starts among the packed weights and among their sums.
struct Span {
  int64_t first, count, offset;
};

// So many frames from an item's `first` on, and through the items after it: the unit that threads share out.
struct Run {
  int64_t item, first, count;
};

// Where each part of a thread's scratch memory starts, counted in vectors.
struct Offsets {
  int64_t tile, squared, raised, grad_spectrum, edges, energy, compressed, grad_bands, features, sums, total;
  int64_t exponent_sums, matrix_sums, n_sums;  // counted from `sums`, which starts with the weights'
};

// What depends only on a job's settings, its tables and the gradients that it wants, and so serves many calls.
struct Prepared {
  std::vector<Span> spans;
  std::vector<float> window, packed_weights;
  Offsets offsets;
};

Prepared prepare(const Job& job);

struct Work {
  const Job& job;
  const Prepared& prepared;
};

// The tile code, as built for one instruction set.
struct Kernel {
  const char* name;
  int lanes;
  void (*forward)(const Work&, const Run&, float* scratch);
  void (*backward)(const Work&, const Run&, float* scratch, double* sums);
  // The FFT alone, of a full table. `bins` has a vector for each bin and one more; the adjoint reads weights there.
  void (*transform)(const FftPlan&, bool is_adjoint, float* table, float* bins);
};

// Those that this processor can run, the best first.
const std::vector<Kernel>& kernels();

void forward(const Work& work, const Kernel& kernel, int threads);
void backward(const Work& work, const Kernel& kernel, int threads);

}  // namespace torchcep

// The steps that forward and backward share: from samples to spectra, and from powers to compressed bands.

constexpr float kTiny = 1.17549435e-38f;

struct Tile {
  long long item, first_frame, length;

  Tile(const Job& job, unsigned number)
      : item(number / job.tiles_per_item),
        first_frame((long long)(number % job.tiles_per_item) * FRAMES),
        length(item_length(job, item)) {}

  bool has_frame(const Job& job, int frame) const {
    return length > 0 && (first_frame + frame + 1) * job.hop_length <= length + job.count_offset;
  }
};

inline float widened(float sample) { return sample; }

inline float widened(unsigned short bits) {
  if (SAMPLE_TYPE != kFloat16) return __uint_as_float(unsigned(bits) << 16);
  // A half's bits, shifted into a float's fields, need a factor for the difference of the two exponent biases.
  const unsigned fields = (bits & 0x8000u) << 16 | (bits & 0x7fffu) << 13;
  return (bits & 0x7c00) == 0x7c00 ? __uint_as_float(fields | 0x7f800000u) : __uint_as_float(fields) * 0x1p112f;
}

// The item's sample at any position: beyond its ends lie zeros, or its mirror images.
inline float padded_sample(const Job& job, const Sample* signal, long long length, long long position) {
  if (position < 0 || position >= length) {
    if (PADDING == kZeros) return 0;
    constexpr int kRepeatsEnd = PADDING == kSymmetric;
    const long long period = length + kRepeatsEnd > 1 ? 2 * (length - 1 + kRepeatsEnd) : 1;
    const long long phase = (position < 0 ? -position - kRepeatsEnd : position) % period;
    position = phase < length ? phase : period - phase - kRepeatsEnd;
  }
  const float sample = widened(signal[position]);
  return OVER_SIGNAL && position > 0 ? sample - job.preemphasis * widened(signal[position - 1]) : sample;
}

// The sum of a value over the threads that load one frame. Its barrier leaves `parts` in use.
inline float sum_over_frame(float part, float (&parts)[kThreads]) {
  parts[threadIdx.x] = part;
  __syncthreads();
  float total = 0;
#pragma unroll 4
  for (int column = 0; column < kWorkers; ++column) total += parts[loading_frame() * kWorkers + column];
  return total;
}

// Leaves the complex FFT of each frame's even and odd samples, at half its size, in `spectra`.
__forceinline__ void analyze_tile(const Job& job, const Tile& tile, Spectra& spectra, float (&parts)[kThreads]) {
  const Sample* const signal = job.waveform + tile.item * job.item_stride;
  const long long start = (tile.first_frame + loading_frame()) * job.hop_length - job.left_padding;
  const bool exists = tile.has_frame(job, loading_frame());
  const auto padded = [&](int n) { return padded_sample(job, signal, tile.length, start + n); };
  float mean = 0;
  if (REMOVE_DC) {
    for (int n = loading_column(); exists && n < WIN_LENGTH; n += kWorkers) mean += padded(n);
    mean = sum_over_frame(mean, parts) / WIN_LENGTH;
  }
  // Samples n and n + 1 of the frame. The factor of a half undoes that of `unpack_halves`.
  const auto shaped = [&](int n, auto sample, float coefficient, bool has_one_before) {
    Pair result{0, 0};
    if (n < WIN_LENGTH) {
      const float even = sample(n) - mean, before = n > 0 ? sample(n - 1) - mean : has_one_before ? sample(-1) : even;
      result.x = (even - coefficient * before) * (0.5f * job.window[n]);
      if (WIN_LENGTH % 2 == 0 || n + 1 < WIN_LENGTH) {
        result.y = (sample(n + 1) - mean - coefficient * even) * (0.5f * job.window[n + 1]);
      }
    }
    return result;
  };
  Pair v[kFirstRadix];
  if (exists && start >= OVER_SIGNAL && start + WIN_LENGTH <= tile.length) {
    const Sample* const frame = signal + start;
    const auto inside = [&](int n) { return widened(frame[n]); };
#pragma unroll
    for (int j = 0; j < kFirstRadix; ++j) {
      v[j] = shaped(2 * (j * SECOND_RADIX + loading_column()), inside, job.preemphasis, OVER_SIGNAL);
    }
  } else {
    // Only frames at an item's ends come here. The loop is not unrolled, so its results go through shared memory.
    Pair* const row = spectra[loading_frame()] + loading_column();
#pragma unroll 1
    for (int j = 0; j < kFirstRadix; ++j) {
      const int n = 2 * (j * SECOND_RADIX + loading_column());
      row[j * kPassStride] = exists ? shaped(n, padded, OVER_SIGNAL ? 0 : job.preemphasis, false) : Pair{0, 0};
    }
#pragma unroll
    for (int j = 0; j < kFirstRadix; ++j) v[j] = row[j * kPassStride];
  }
  transform_tile(v, spectra);
}

// Calls `keep(bin, value)` for this thread's share of the bins of its frame. It may overwrite that bin's slot.
template <class Keep>
__forceinline__ void for_each_bin(const Spectra& spectra, Keep keep) {
  for_each_pair_of_bins([&](int k) {
    Pair lower = spectra[own_frame()][k], upper = spectra[own_frame()][k ? kHalf - k : 0];
    unpack_halves(lower, upper, k);
    keep(k, lower), keep(kHalf - k, upper);
  });
}

inline float squared_magnitude(const Job& job, Pair value) {
  return value.x * value.x + (value.y * value.y + job.spectrum_epsilon);
}

inline float raised(const Job& job, float squared) {
  if (POWER == kSquare) return squared;
  return squared <= kTiny ? 0 : POWER == kMagnitude ? sqrtf(squared) : expf(0.5f * job.power * logf(squared));
}

struct Span {
  int first, stop;

  Span(const Job& job, int band)
      : first(clamped<long long>(job.spans[2 * band], 0, kBins)),
        stop(clamped<long long>(job.spans[2 * band + 1], 0, kBins)) {}
};

template <class PowerAt>
inline float band_energy(const Job& job, int band, Span span, PowerAt power_at) {
  const float* const weights = job.weights + band * kBins;
  float energy = 0;
#pragma unroll 4
  for (int bin = span.first; bin < span.stop; ++bin) energy += weights[bin] * power_at(bin);
  return energy;
}

// A value, and its derivatives by the energy and by the exponent.
struct Compressed {
  float value, slope, by_exponent;
};

inline Compressed compressed(const Job& job, int band, float energy) {
  if (COMPRESSION == kNone) return {energy, 1, 0};
  energy += job.energy_epsilon;
  const bool is_floored = energy < job.floor;
  const float log = logf(is_floored ? job.floor : energy), slope = is_floored ? 0 : job.scale / energy;
  if (COMPRESSION == kLog) return {job.scale * log, slope, 0};
  const float exponent = job.exponents[band], u = exponent * log, root = expf(u);
  if (COMPRESSION == kRoot) return {job.scale * root, slope * root * exponent, job.scale * root * log};
  // (e^u - 1) / u and its derivative cancel near zero, so series stand in.
  float growth = 1 + u * (1.f / 2 + u * (1.f / 6 + u * (1.f / 24 + u * (1.f / 120 + u * (1.f / 720)))));
  float bend = 1.f / 2 + u * (1.f / 3 + u * (1.f / 8 + u * (1.f / 30 + u * (1.f / 144 + u * (1.f / 840)))));
  if (fabsf(u) >= 0.25f) growth = (root - 1) / u, bend = (root - growth) / u;
  return {job.scale * log * growth, slope * root, job.scale * log * log * bend};
}

struct alignas(16) Quad {
  float values[4];
};

extern __shared__ Quad shared_memory[];

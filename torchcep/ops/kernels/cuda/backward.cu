// The gradients. Each tile is computed again. No sum uses atomics, so each repeats exactly.

struct Shared {
  Spectra spectra;
  float parts[kThreads];
  float powers[FRAMES][kBins];
  float values[BANDS][FRAMES];
  float grad_energies[BANDS][FRAMES];
  float grad_exponents[BANDS][FRAMES];
};
static_assert(sizeof(Shared) == SHARED_BYTES);

constexpr int kWeightSums = WANTS_WEIGHTS * BANDS * kBins, kExponentSums = WANTS_EXPONENTS * BANDS;
constexpr int kMatrixSums = WANTS_MATRIX * FEATURES * BANDS;

inline float incoming(const Job& job, const Tile& tile, int feature, int frame) {
  if (!tile.has_frame(job, frame)) return 0;
  return job.grad[tile.item * job.grad_item_stride + feature * job.grad_feature_stride +
                  (tile.first_frame + frame) * job.grad_frame_stride];
}

inline void differentiate_bands(const Job& job, const Tile& tile, Shared& shared) {
  const int frame = own_frame();
  for (int band = BANDS - 1 - own_worker(); band >= 0; band -= kWorkers) {
    const Compressed result = compressed(job, band, band_energy<1>(job, band, shared.powers[frame]));
    float grad = FEATURES ? 0 : incoming(job, tile, band, frame);
#pragma unroll 4
    for (int feature = 0; feature < FEATURES; ++feature) {
      grad += job.matrix[feature * BANDS + band] * incoming(job, tile, feature, frame);
    }
    shared.values[band][frame] = result.value;
    shared.grad_energies[band][frame] = grad * result.slope;
    shared.grad_exponents[band][frame] = grad * result.by_exponent;
  }
}

template <class Term>
inline float sum_over_tile(Term term) {
  float total = 0;
#pragma unroll 4
  for (int frame = 0; frame < FRAMES; ++frame) total += term(frame);
  return total;
}

// Each of the block's sums belongs to one thread, from tile to tile.
inline void add_to_sums(const Job& job, const Tile& tile, const Shared& shared) {
  float* const weights = job.sums + (long long)blockIdx.x * (kWeightSums + kExponentSums + kMatrixSums);
  float *const exponents = weights + kWeightSums, *const matrix = exponents + kExponentSums;
  for (int band = loading_frame(); WANTS_WEIGHTS && band < BANDS; band += FRAMES) {
    const Span span(job, band);
    for (int bin = span.first + loading_column(); bin < span.stop; bin += kWorkers) {
      weights[band * kBins + bin] +=
          sum_over_tile([&](int frame) { return shared.grad_energies[band][frame] * shared.powers[frame][bin]; });
    }
  }
  for (int band = threadIdx.x; band < kExponentSums; band += kThreads) {
    exponents[band] += sum_over_tile([&](int frame) { return shared.grad_exponents[band][frame]; });
  }
  for (int entry = threadIdx.x; entry < kMatrixSums; entry += kThreads) {
    matrix[entry] += sum_over_tile(
        [&](int frame) { return incoming(job, tile, entry / BANDS, frame) * shared.values[entry % BANDS][frame]; });
  }
}

// Turns the spectra into the conjugates of those whose unscaled inverse real FFT is the frames' gradient.
inline void differentiate_spectra(const Job& job, Shared& shared) {
  for (int bin = threadIdx.x; bin < kBins; bin += kThreads) {
    float grads[FRAMES]{};
#pragma unroll 1
    for (int band = 0; band < BANDS; ++band) {
      if (bin < job.spans[2 * band] || bin >= job.spans[2 * band + 1]) continue;
      const float weight = job.weights[band * kBins + bin];
#pragma unroll
      for (int frame = 0; frame < FRAMES; ++frame) grads[frame] += weight * shared.grad_energies[band][frame];
    }
    // The inverse counts the inner bins twice, which is the square's factor of two; the outer ones need it here.
    const float count = bin == 0 || bin == kHalf ? 2 : 1;
#pragma unroll
    for (int frame = 0; frame < FRAMES; ++frame) {
      const Pair value = shared.spectra[frame][bin];
      const float squared = squared_magnitude(job, value), power = shared.powers[frame][bin];
      const float slope = POWER == kSquare ? 1 : squared <= kTiny ? 0 : 0.5f * job.power * power / squared;
      shared.spectra[frame][bin] = count * grads[frame] * slope * conjugate(value);
    }
  }
}

// Leaves each frame's gradient, times the window, as floats in its row. Ends with a barrier.
__forceinline__ void invert_spectra(const Job& job, Shared& shared) {
  for_each_pair_of_bins([&](int k) {
    Pair* const row = shared.spectra[own_frame()];
    Pair lower = row[k], upper = row[kHalf - k];
    unpack_halves(lower, upper, k);
    row[k] = lower, row[kHalf - k] = upper;
  });
  __syncthreads();
  Pair v[kFirstRadix];
#pragma unroll
  for (int j = 0; j < kFirstRadix; ++j) v[j] = shared.spectra[loading_frame()][j * SECOND_RADIX + loading_column()];
  transform_tile(v, shared.spectra);
  float* const samples = reinterpret_cast<float*>(shared.spectra[loading_frame()]);
  float part = 0;
#pragma unroll 4
  for (int n = loading_column(); n < WIN_LENGTH; n += kWorkers) {
    // The odd samples are the imaginary parts, which are still conjugated.
    part += samples[n] *= n % 2 ? -job.window[n] : job.window[n];
  }
  const float total = REMOVE_DC ? sum_over_frame(part, shared.parts) : 0;
  // The slot of the last bin is free now.
  if (loading_column() == 0) samples[N_FFT] = total * (1 - job.preemphasis) / WIN_LENGTH;
  __syncthreads();
}

// The adjoint of the pre-emphasis, of the mean's removal, and of the framing within the tile.
inline void overlap_frames(const Job& job, const Shared& shared, float* out) {
  const float coefficient = OVER_SIGNAL ? 0 : job.preemphasis;
  for (long long position = threadIdx.x; position < job.tile_span; position += kThreads) {
    out[position] = sum_over_tile([&](int frame) {
      const long long n = position - (long long)frame * job.hop_length;
      if (n < 0 || n >= WIN_LENGTH) return 0.f;
      const float* const samples = reinterpret_cast<const float*>(shared.spectra[frame]);
      const float following = (n + 1 < WIN_LENGTH ? samples[n + 1] : 0) + (n == 0 ? samples[0] : 0);
      return samples[n] - coefficient * following - samples[N_FFT];
    });
  }
}

extern "C" __global__ void __launch_bounds__(kThreads, 1) fused_backward(const Job job) {
  Shared& shared = *reinterpret_cast<Shared*>(shared_memory);
#pragma unroll 1
  for (unsigned number = blockIdx.x; number < job.tiles; number += gridDim.x) {
    const Tile tile(job, number);
    if (!tile.has_frame(job, 0)) continue;
    analyze_tile(job, tile, shared.spectra, shared.parts);
    for_each_bin(shared.spectra, [&](int bin, Pair value) {
      shared.spectra[own_frame()][bin] = value;
      shared.powers[own_frame()][bin] = raised(job, squared_magnitude(job, value));
    });
    __syncthreads();
    differentiate_bands(job, tile, shared);
    __syncthreads();
    add_to_sums(job, tile, shared);
    if (WANTS_WAVEFORM) {
      differentiate_spectra(job, shared);
      __syncthreads();
      invert_spectra(job, shared);
      overlap_frames(job, shared, job.tile_gradients + number * job.tile_span);
      __syncthreads();
    }
  }
}

// The gradients. Each tile is computed again. No sum uses atomics, so each repeats exactly.

// Rows of a value for each frame. Those that no wanted gradient needs take no memory.
constexpr int kGradEnergies = 0, kIncoming = BANDS, kValues = kIncoming + FEATURES;
constexpr int kGradExponents = kValues + WANTS_MATRIX * BANDS, kRows = kGradExponents + WANTS_EXPONENTS * BANDS;

struct alignas(16) Shared {
  Spectra spectra;
  float parts[kThreads];
  float rows[kRows][FRAMES];
  // A band's first bin in the lower half, and its number of bins in the upper.
  unsigned spans[BANDS];
};
static_assert(sizeof(Shared) == SHARED_BYTES);

constexpr int kWeightSums = WANTS_WEIGHTS * BANDS * kBins, kExponentSums = WANTS_EXPONENTS * BANDS;
constexpr int kMatrixSums = WANTS_MATRIX * FEATURES * BANDS;

inline float incoming(const Job& job, const Tile& tile, int feature) {
  if (!tile.has_frame(job, own_frame())) return 0;
  return job.grad[tile.item * job.grad_item_stride + feature * job.grad_feature_stride +
                  (tile.first_frame + own_frame()) * job.grad_frame_stride];
}

// Computed wherever it is needed: stored beside the spectra, the powers would take half as much memory again.
inline float power_at(const Job& job, const Shared& shared, int frame, int bin) {
  return raised(job, squared_magnitude(job, shared.spectra[frame][bin]));
}

// Also leaves in `parts` each thread's share of the last bin's gradient.
inline void differentiate_bands(const Job& job, const Tile& tile, Shared& shared) {
  const int frame = own_frame();
  float grad_last_bin = 0;
  for (int band = BANDS - 1 - own_worker(); band >= 0; band -= kWorkers) {
    const Span span(job, band);
    const float energy = band_energy(job, band, span, [&](int bin) { return power_at(job, shared, frame, bin); });
    const Compressed result = compressed(job, band, energy);
    float grad = FEATURES ? 0 : incoming(job, tile, band);
#pragma unroll 16
    for (int feature = 0; feature < FEATURES; ++feature) {
      grad += job.matrix[feature * BANDS + band] * shared.rows[kIncoming + feature][frame];
    }
    shared.rows[kGradEnergies + band][frame] = grad * result.slope;
    if (WANTS_MATRIX) shared.rows[kValues + band][frame] = result.value;
    if (WANTS_EXPONENTS) shared.rows[kGradExponents + band][frame] = grad * result.by_exponent;
    if (frame == 0) shared.spans[band] = span.first | (span.stop > span.first ? span.stop - span.first : 0) << 16;
    if (span.first < kBins && span.stop == kBins)
      grad_last_bin += job.weights[band * kBins + kHalf] * grad * result.slope;
  }
  shared.parts[threadIdx.x] = grad_last_bin;
}

template <class Term>
inline float sum_over_tile(Term term) {
  float total = 0;
#pragma unroll 4
  for (int frame = 0; frame < FRAMES; ++frame) total += term(frame);
  return total;
}

// Each of the block's sums belongs to one thread, from tile to tile.
inline void add_to_sums(const Job& job, const Shared& shared) {
  float* const weights = job.sums + (long long)blockIdx.x * (kWeightSums + kExponentSums + kMatrixSums);
  float *const exponents = weights + kWeightSums, *const matrix = exponents + kExponentSums;
  for (int band = loading_frame(); WANTS_WEIGHTS && band < BANDS; band += FRAMES) {
    const Span span(job, band);
    for (int bin = span.first + loading_column(); bin < span.stop; bin += kWorkers) {
      weights[band * kBins + bin] += sum_over_tile(
          [&](int frame) { return shared.rows[kGradEnergies + band][frame] * power_at(job, shared, frame, bin); });
    }
  }
  for (int band = threadIdx.x; band < kExponentSums; band += kThreads) {
    exponents[band] += sum_over_tile([&](int frame) { return shared.rows[kGradExponents + band][frame]; });
  }
  for (int entry = threadIdx.x; entry < kMatrixSums; entry += kThreads) {
    const float *const grads = shared.rows[kIncoming + entry / BANDS], *const values =
                                                                           shared.rows[kValues + entry % BANDS];
    matrix[entry] += sum_over_tile([&](int frame) { return grads[frame] * values[frame]; });
  }
}

// From a bin's value and its power's gradient to the conjugate of the value's gradient, but for a factor of two.
inline void differentiate_bin(const Job& job, Pair& value, float grad) {
  const float squared = squared_magnitude(job, value);
  const float slope = POWER == kSquare ? 1 : squared <= kTiny ? 0 : 0.5f * job.power * raised(job, squared) / squared;
  value = grad * slope * conjugate(value);
}

// Turns the spectra into the conjugates of those whose unscaled inverse real FFT is the frames' gradient.
// The inverse counts the inner bins twice, which is the square's factor of two; the outer ones need it here.
inline void differentiate_spectra(const Job& job, Shared& shared) {
  for (int bin = threadIdx.x; bin < kHalf; bin += kThreads) {
    float grads[FRAMES]{};
#pragma unroll 4
    for (int band = 0; band < BANDS; ++band) {
      const unsigned span = shared.spans[band];
      if (bin - (span & 0xffff) >= span >> 16) continue;
      const float weight = job.weights[band * kBins + bin];
#pragma unroll
      for (int first = 0; first < FRAMES; first += 4) {
        const Quad energies = *reinterpret_cast<const Quad*>(shared.rows[kGradEnergies + band] + first);
#pragma unroll
        for (int i = 0; i < 4; ++i) grads[first + i] += weight * energies.values[i];
      }
    }
#pragma unroll
    for (int frame = 0; frame < FRAMES; ++frame) {
      differentiate_bin(job, shared.spectra[frame][bin], (bin ? 1 : 2) * grads[frame]);
    }
  }
  // The last bin would give one thread a second round, which all others would wait for.
  if (own_worker() == 0) {
    float grad = 0;
#pragma unroll 4
    for (int worker = 0; worker < kWorkers; ++worker) grad += shared.parts[worker * FRAMES + own_frame()];
    differentiate_bin(job, shared.spectra[own_frame()][kHalf], 2 * grad);
  }
}

// Leaves each frame's gradient, times the window, as floats in its row. A zero follows them, and the share of the
// mean's removal comes last. Ends with a barrier.
__forceinline__ void invert_spectra(const Job& job, Shared& shared) {
  for_each_pair_of_bins([&](int k) {
    Pair* const row = shared.spectra[own_frame()];
    Pair lower = row[k], upper = row[kHalf - k];
    unpack_halves(lower, upper, k);
    row[k] = lower, row[kHalf - k] = upper;
  });
  __syncthreads();
  Pair* const row = shared.spectra[loading_frame()];
  Pair v[kFirstRadix];
#pragma unroll
  for (int j = 0; j < kFirstRadix; ++j) v[j] = row[j * SECOND_RADIX + loading_column()];
  // With padded rows, the first pass writes where other threads read.
  if (kApart > 1) __syncthreads();
  transform_tile(v, shared.spectra);
  float part = 0;
#pragma unroll
  for (int first = 0; first <= WIN_LENGTH / 2; first += kWorkers) {
    const int point = first + loading_column(), n = 2 * point;
    if (n > WIN_LENGTH) break;
    // The odd samples are the imaginary parts, which are still conjugated.
    Pair pair{n < WIN_LENGTH ? row[point].x * job.window[n] : 0,
              n + 1 < WIN_LENGTH ? -row[point].y * job.window[n + 1] : 0};
    part += pair.x + pair.y;
    // Within a frame, the first sample is its own predecessor.
    if (!OVER_SIGNAL && n == 0) pair.x *= 1 - job.preemphasis;
    row[point] = pair;
  }
  if (REMOVE_DC) {
    const float total = sum_over_frame(part, shared.parts);
    if (loading_column() == 0) row[kHalf].y = total * (1 - job.preemphasis) / WIN_LENGTH;
  }
  __syncthreads();
}

// The adjoint of the pre-emphasis, of the mean's removal, and of the framing within the tile.
inline void overlap_frames(const Job& job, const Shared& shared, float* out) {
  const unsigned hop = job.hop_length;
  RisingQuotient<unsigned> hops(threadIdx.x, kThreads, hop);
#pragma unroll 1
  for (long long position = threadIdx.x; position < job.tile_span; position += kThreads, hops.rise()) {
    int frame = hops.whole < FRAMES ? hops.whole : FRAMES - 1;
    float total = 0;
#pragma unroll 1
    for (unsigned n = hops.rest + (hops.whole - frame) * hop; n < WIN_LENGTH && frame >= 0; n += hop, --frame) {
      const float* const samples = reinterpret_cast<const float*>(shared.spectra[frame]);
      total += samples[n];
      if (!OVER_SIGNAL) total -= job.preemphasis * samples[n + 1];
      if (REMOVE_DC) total -= samples[N_FFT + 1];
    }
    out[position] = total;
  }
}

extern "C" __global__ void __launch_bounds__(kThreads, 1) fused_backward(const Job job) {
  Shared& shared = *reinterpret_cast<Shared*>(shared_memory);
#pragma unroll 1
  for (unsigned number = blockIdx.x; number < job.tiles; number += gridDim.x) {
    const Tile tile(job, number);
    if (!tile.has_frame(job, 0)) continue;
    for (int feature = own_worker(); feature < FEATURES; feature += kWorkers) {
      shared.rows[kIncoming + feature][own_frame()] = incoming(job, tile, feature);
    }
    analyze_tile(job, tile, shared.spectra, shared.parts);
    for_each_bin(shared.spectra, [&](int bin, Pair value) { shared.spectra[own_frame()][bin] = value; });
    __syncthreads();
    differentiate_bands(job, tile, shared);
    __syncthreads();
    add_to_sums(job, shared);
    if (WANTS_WAVEFORM) {
      // The weights' sums read the spectra.
      if (WANTS_WEIGHTS) __syncthreads();
      differentiate_spectra(job, shared);
      __syncthreads();
      invert_spectra(job, shared);
      overlap_frames(job, shared, job.tile_gradients + number * job.tile_span);
    }
    __syncthreads();
  }
}

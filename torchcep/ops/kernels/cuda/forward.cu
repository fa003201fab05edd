// From waveform to features. Each block takes one tile.

struct Shared {
  Spectra spectra;
  float parts[kThreads];
  float bands[FEATURES ? BANDS : 1][FRAMES];
};
static_assert(sizeof(Shared) == SHARED_BYTES);

// One long float32 sum of like terms, such as decibels at their floor, drifts by tens of roundings.
constexpr int kTermsPerSum = BANDS <= 64 ? BANDS : 32;

// Left to itself, the compiler sometimes spills a register to fit one more block.
constexpr int kBlocksAtOnce = kThreads == 128 ? 4 : SECOND_RADIX == 16 ? 3 : 2;

extern "C" __global__ void __launch_bounds__(kThreads, kBlocksAtOnce) fused_forward(const Job job) {
  Shared& shared = *reinterpret_cast<Shared*>(shared_memory);
  const Tile tile(job, blockIdx.x);
  const int frame = own_frame(), worker = own_worker();
  const bool exists = tile.has_frame(job, frame), is_stored = tile.first_frame + frame < job.frames;
  const auto store = [&](int feature, float value) {
    const long long t = tile.first_frame + frame;
    const long long place = TIME_MAJOR ? (tile.item * job.frames + t) * kOutputs + feature
                                       : (tile.item * kOutputs + feature) * job.frames + t;
    if (is_stored) job.features[place] = exists ? value : 0;
  };
  if (!tile.has_frame(job, 0)) {
    for (int feature = worker; feature < kOutputs; feature += kWorkers) store(feature, 0);
    return;
  }
  analyze_tile(job, tile, shared.spectra, shared.parts);
  // Both halves of a slot hold the power, so that neighbouring workers can read from different banks.
  for_each_bin(shared.spectra, [&](int bin, Pair value) {
    const float power = raised(job, squared_magnitude(job, value));
    shared.spectra[frame][bin] = {power, power};
  });
  __syncthreads();
  const float* const powers = reinterpret_cast<const float*>(shared.spectra[frame]) + worker % 2;
  // From the highest band down, so that a worker's extra band is one of the narrowest.
  for (int band = BANDS - 1 - worker; band >= 0; band -= kWorkers) {
    const float energy = band_energy(job, band, Span(job, band), [&](int bin) { return powers[2 * bin]; });
    const float value = compressed(job, band, energy).value;
    if (FEATURES) {
      shared.bands[band][frame] = value;
    } else {
      store(band, value);
    }
  }
  if (!FEATURES) return;
  __syncthreads();
  for (int feature = worker; feature < FEATURES; feature += kWorkers) {
    float total = 0;
    for (int first = 0; first < BANDS; first += kTermsPerSum) {
      float part = 0;
#pragma unroll
      for (int term = 0; term < kTermsPerSum; ++term) {
        const int band = first + term;
        if (band < BANDS) part += job.matrix[feature * BANDS + band] * shared.bands[band][frame];
      }
      total += part;
    }
    store(feature, total);
  }
}

// The fused operation, features = matrix * f(weights * |DFT(window * frame)| ^ power), where f is a log or a root, on
// one tile of frames after another. Included once per instruction set, inside a namespace.
// clang-format off
#include "../common/compression.h"
#include "butterflies.h"
#include "fft.h"
#include "framing.h"
#include "features.h"
#include "spectra.h"
// clang-format on

constexpr float kTiny = 1.17549435e-38f;

// Squared magnitudes to the job's power. Empty bins give 0, where a root's slope is infinite.
inline void raise_spectrum(const Job& job, const Vec* squared, Vec* raised) {
  const int64_t bins = job.bins();
  const float half_power = job.power / 2;
  for (int64_t k = 0; k < bins; ++k) {
    const Vec x = squared[k];
    raised[k] = x <= kTiny           ? Vec{}
                : half_power == 0.5f ? square_root_of_normal(x)
                                     : exponential(logarithm(x) * half_power);
  }
}

inline void apply_filters(const Work& work, Vec* __restrict spectrum, Vec* __restrict energy) {
  for (int i = 0; i < kWeightGroup; ++i) spectrum[work.job.bins() + i] = Vec{};
  const float* packed = work.prepared.packed_weights.data();
  const Vec epsilon = splat(work.job.compression == kNone ? 0.f : work.job.energy_epsilon);
  for (int64_t k = 0, bins = work.job.weights ? 0 : work.job.bins(); k < bins; ++k) energy[k] = spectrum[k] + epsilon;
  for (const Span& span : work.prepared.spans) {
    const float *weight = packed + span.offset, *end = weight + span.count;
    Vec sums[kWeightGroup] = {epsilon};
    for (const Vec* bin = spectrum + span.first; weight < end; weight += kWeightGroup, bin += kWeightGroup) {
#pragma GCC unroll 4
      for (int i = 0; i < kWeightGroup; ++i) sums[i] += bin[i] * weight[i];
    }
    *energy++ = (sums[0] + sums[1]) + (sums[2] + sums[3]);
  }
}

inline void compress(const Job& job, const Vec* __restrict energy, Vec* __restrict out) {
  const int64_t bands = job.n_bands;
  const float floor = job.floor;
  if (job.compression == kNone) {
    for (int64_t band = 0; band < bands; ++band) out[band] = energy[band];
    return;
  }
  for (int64_t band = 0; band < bands; ++band) out[band] = logarithm(raise_to_floor(energy[band], floor));
  for (int64_t band = 0; job.compression != kLog && band < bands; ++band) {
    out[band] = root_from_log(job.compression, out[band], splat(job.exponents[band]));
  }
  for (int64_t band = 0; job.scale != 1.f && band < bands; ++band) out[band] *= job.scale;
}

template <int kRows>
TORCHCEP_INLINE void multiply_rows(const float* matrix, int64_t row_step, int64_t column_step, int64_t columns,
                                   const Vec* __restrict in, Vec* __restrict out) {
  Vec sums[kRows] = {};
  for (int64_t column = 0; column < columns; ++column) {
#pragma GCC unroll 8
    for (int row = 0; row < kRows; ++row) sums[row] += in[column] * matrix[row * row_step + column * column_step];
  }
#pragma GCC unroll 8
  for (int row = 0; row < kRows; ++row) out[row] = sums[row];
}

// Several rows at a time hide the latency of the sums.
inline void multiply(const float* matrix, int64_t rows, int64_t row_step, int64_t columns, int64_t column_step,
                     const Vec* in, Vec* out) {
  int64_t row = 0;
  for (; row + 8 <= rows; row += 8) {
    multiply_rows<8>(matrix + row * row_step, row_step, column_step, columns, in, out + row);
  }
  for (; row + 5 <= rows; row += 5) {
    multiply_rows<5>(matrix + row * row_step, row_step, column_step, columns, in, out + row);
  }
  for (; row < rows; ++row) multiply_rows<1>(matrix + row * row_step, row_step, column_step, columns, in, out + row);
}

// Fills the tile, its spectra and the energies. Returns the spectrum that the filters saw.
inline const Vec* analyze(const Work& work, const Frames& frames, Vec* scratch) {
  const Job& job = work.job;
  const Offsets& at = work.prepared.offsets;
  Vec *tile = scratch + at.tile, *spectrum = scratch + at.squared;
  load_tile(work, frames, reinterpret_cast<float*>(scratch + at.edges), tile);
  transform_columns<false>(job, tile);
  // Only the waveform's gradient needs the complex spectrum.
  const auto transform = job.grad_waveform ? transform_rows<kLastKeepingSpectrum> : transform_rows<kLast>;
  transform(*job.plan, tile, spectrum, samples_after(job, frames));
  if (const float epsilon = job.spectrum_epsilon; epsilon != 0) {
    for (int64_t k = 0, bins = job.bins(); k < bins; ++k) spectrum[k] += epsilon;
  }
  if (job.power != 2.f) {
    raise_spectrum(job, spectrum, scratch + at.raised);
    spectrum = scratch + at.raised;
  }
  apply_filters(work, spectrum, scratch + at.energy);
  return spectrum;
}

inline void forward_run(const Work& work, const Run& run, float* memory) {
  const Job& job = work.job;
  Vec* scratch = reinterpret_cast<Vec*>(memory);
  if (job.is_complex) return complex_forward_run(work, run, scratch);
  const Offsets& at = work.prepared.offsets;
  Vec* compressed = scratch + (job.compression == kNone ? at.energy : at.compressed);
  Vec* product = scratch + at.features;
  for (Frames frames(job, run); frames.advance();) {
    analyze(work, frames, scratch);
    if (job.compression != kNone) compress(job, scratch + at.energy, compressed);
    if (job.matrix) multiply(job.matrix, job.n_features, job.n_bands, job.n_bands, 1, compressed, product);
    store_features(job, frames, job.matrix ? product : compressed);
  }
}

// Turns the gradient of the compressed bands into that of the energies.
inline void compress_adjoint(const Job& job, const Vec* energy, Vec* grad, Vec* exponent_sums) {
  if (job.compression == kNone) return;
  for (int64_t band = 0; band < job.n_bands; ++band) {
    const Vec floored = raise_to_floor(energy[band], job.floor);
    Vec grad_log = grad[band] * job.scale;
    if (job.compression != kLog) {
      const RootSlopes slopes = root_slopes(job.compression, logarithm(floored), splat(job.exponents[band]));
      if (job.grad_exponents) exponent_sums[band] += grad_log * slopes.exponent;
      grad_log *= slopes.log;
    }
    grad[band] = energy[band] < job.floor ? Vec{} : grad_log / floored;
  }
}

inline void waveform_adjoint(const Work& work, const Frames& frames, Vec* scratch) {
  const Job& job = work.job;
  const Offsets& at = work.prepared.offsets;
  const int64_t bins = job.bins();
  // The squared spectrum is needed again only for a power other than 2; reusing it keeps the tile in cache.
  Vec* __restrict grad = scratch + (job.power == 2.f ? at.squared : at.grad_spectrum);
  std::memset(static_cast<void*>(grad), 0, (bins + kWeightGroup) * sizeof(Vec));
  const float* packed = work.prepared.packed_weights.data();
  const Vec* grad_bands = scratch + at.grad_bands;
  // The factor 2 is that of the square.
  for (int64_t k = 0; !job.weights && k < bins; ++k) grad[k] = 2.f * grad_bands[k];
  for (const Span& span : work.prepared.spans) {
    const float *weight = packed + span.offset, *end = weight + span.count;
    const Vec grad_energy = 2.f * *grad_bands++;
    for (Vec* bin = grad + span.first; weight < end; weight += kWeightGroup, bin += kWeightGroup) {
#pragma GCC unroll 4
      for (int i = 0; i < kWeightGroup; ++i) bin[i] += grad_energy * weight[i];
    }
  }
  if (job.power != 2.f) {
    for (int64_t k = 0; k < bins; ++k) {
      const Vec squared = scratch[at.squared + k];
      grad[k] = squared <= kTiny ? Vec{} : grad[k] * (scratch[at.raised + k] / squared * (job.power / 2));
    }
  }
  transform_rows<kLastAdjoint>(*job.plan, scratch + at.tile, grad, samples_after(job, frames));
  transform_columns<true>(job, scratch + at.tile);
  scatter_tile(job, frames, reinterpret_cast<float*>(scratch + at.edges), scratch + at.tile);
}

TORCHCEP_INLINE void accumulate(Vec* __restrict sums, const Vec* __restrict values, int64_t count, Vec factor) {
  for (int64_t i = 0; i < count; ++i) sums[i] += values[i] * factor;
}

// Recomputes each tile. The parameters' gradients gather lane by lane, and join `totals` once per run.
inline void backward_run(const Work& work, const Run& run, float* memory, double* totals) {
  const Job& job = work.job;
  const Offsets& at = work.prepared.offsets;
  Vec* scratch = reinterpret_cast<Vec*>(memory);
  if (job.is_complex) return complex_backward_run(work, run, scratch);
  Vec *sums = scratch + at.sums, *grad_bands = scratch + at.grad_bands;
  Vec* grad_features = job.matrix ? scratch + at.features : grad_bands;
  std::memset(static_cast<void*>(sums), 0, at.n_sums * sizeof(Vec));
  for (Frames frames(job, run); frames.advance();) {
    load_features(job, frames, grad_features);
    const Vec* spectrum = analyze(work, frames, scratch);
    if (job.matrix) multiply(job.matrix, job.n_bands, 1, job.n_features, job.n_bands, grad_features, grad_bands);
    if (job.grad_matrix) compress(job, scratch + at.energy, scratch + at.compressed);
    for (int64_t row = 0; job.grad_matrix && row < job.n_features; ++row) {
      accumulate(sums + at.matrix_sums + row * job.n_bands, scratch + at.compressed, job.n_bands, grad_features[row]);
    }
    compress_adjoint(job, scratch + at.energy, grad_bands, sums + at.exponent_sums);
    for (int64_t band = 0; job.grad_weights && band < job.n_bands; ++band) {
      const Span& span = work.prepared.spans[band];
      accumulate(sums + span.offset, spectrum + span.first, span.count, grad_bands[band]);
    }
    if (job.grad_waveform) waveform_adjoint(work, frames, scratch);
  }
  for (int64_t i = 0; i < at.n_sums; ++i) {
    float total = 0;
    for (int lane = 0; lane < kLanes; ++lane) total += sums[i][lane];
    totals[i] += total;
  }
}

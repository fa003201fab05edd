// The part of the Python module for resampling, complex spectra and the STFT loss.
#include "../../src/resample/polyphase.h"
#include "../distances/distances.h"
#include "binding.h"

namespace torchcep {

static void convert(const Object& fields, FilterShape& shape) {
  unpack(fields, shape.up, shape.down, shape.taps, shape.lead, shape.phases, shape.is_sharp);
}

namespace {

// Fewer do not repay the planning.
constexpr int64_t kOutputsWorthBlocks = 32000;

// As `stretch` in ops/reference/resampling.py. Each item may have its own `lengths` of samples and `counts` of outputs.
Object resampled(Tensor& signal, Tensor& table, FilterShape& shape, int64_t start, int64_t count, Tensor& lengths,
                 Tensor& counts) {
  require(std::min({shape.up, shape.down, shape.taps, shape.phases}) > 0 && std::min(start, count) >= 0,
          "These are not the sizes of a resampler.");
  const int64_t batch = signal.size(0), samples = signal.size(1);
  ResampledBatch in{{nullptr, samples, start, count, nullptr},
                    batch,
                    0,
                    lengths.optional_data<int64_t>("lengths", {batch}),
                    counts.optional_data<int64_t>("counts", {batch})};
  in.first.samples = signal.data("The signal", {batch, samples}, &in.row_stride);
  const float* const taps = table.data("The filter", {shape.phases + 1, shape.taps});
  const Tensor result = signal.new_empty({batch, count});
  in.first.out = result.address();
  run_unlocked([&](const Kernel& kernel, int threads) {
    Polyphase filter(shape, taps);
    if (batch * count >= kOutputsWorthBlocks) filter.blocks = plan_blocks(filter, kernel);
    resample(filter, in, kernel, threads);
  });
  return result;
}

// From (batch, samples) to (batch, frames, bins, 2); or, as the adjoint, from such spectra back to so many samples.
Object spectra(Job& job, bool is_inverse, Tensor& given, Tensor& window, int64_t samples) {
  job.batch = given.size(0), job.samples = job.row_stride = samples, job.frames = job.count_frames(samples);
  job.is_complex = job.time_major = true, job.n_features = 2 * job.bins();
  // In an inverse DFT, each inner bin also stands for its mirror image.
  if (is_inverse) job.end_weight = 1. / job.n_fft, job.inner_weight = 2. / job.n_fft;
  job.window = window.data("window", {job.win_length});
  const bool is_adjoint = given.shape.size() == 4;
  const Shape of_signal{job.batch, samples}, of_spectra{job.batch, job.frames, job.bins(), 2};
  float* const in = given.data("An input", is_adjoint ? of_spectra : of_signal);
  const Tensor result = given.new_empty(is_adjoint ? of_signal : of_spectra);
  job.features = is_adjoint ? in : result.address(), job.grad_waveform = is_adjoint ? result.address() : nullptr;
  job.waveform = is_adjoint ? job.grad_waveform : in;
  run_unlocked([&](const Kernel& kernel, int threads) {
    (is_adjoint ? backward : forward)({job, prepare(job)}, kernel, threads);
  });
  return result;
}

// The three sums; or, given their gradient, that of the estimate.
Object distances(float floor, Tensor& estimate, Tensor& target, Tensor& grad, Tensor& grad_target) {
  SpectrumPair pair{estimate.data("An input", estimate.shape), target.data("An input", estimate.shape), 1, floor};
  for (const int64_t size : estimate.shape) pair.count *= size;
  const float* const of_sums = grad.optional_data("The gradient", {3});
  const Tensor result = estimate.new_empty(of_sums ? estimate.shape : Shape{3});
  float *const out = result.address(), *const of_target = grad_target.optional_data("A gradient", {pair.count});
  run_unlocked([&](const Kernel& kernel, int threads) {
    if (!of_sums) return spectral_distances(pair, out, kernel, threads);
    spectral_distances_backward(pair, of_sums, out, of_target, kernel, threads);
  });
  return result;
}

}  // namespace

PyMethodDef signal_methods[] = {
    bound<resampled>("resample"), bound<spectra>("spectra"), bound<distances>("spectral_distances"), {}};

}  // namespace torchcep

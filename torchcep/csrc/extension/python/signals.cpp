// The part of the Python module for resampling, complex spectra and the STFT loss.
#include "../../src/resample/polyphase.h"
#include "../distances/distances.h"
#include "binding.h"

namespace torchcep {
namespace {

// Fewer do not repay the planning.
constexpr int64_t kOutputsWorthBlocks = 32000;

PyObject* py_resample(PyObject*, PyObject* args) {
  FilterShape shape;
  ResampledBatch in;
  Stretch& first = in.first;
  const float* table;
  const Kernel* kernel;
  int threads;
  // clang-format off
  if (!PyArg_ParseTuple(args, "(LLLLLp)(O&O&O&)O&(LLL)LLO&O&i",
        &shape.up, &shape.down, &shape.taps, &shape.lead, &shape.phases, &shape.is_sharp,
        to_address, &table, to_address, &in.lengths, to_address, &in.counts,
        to_address, &first.samples, &in.batch, &first.length, &in.row_stride,
        &first.start, &first.count, to_address, &first.out, to_kernel, &kernel, &threads)) {
    return nullptr;
  }
  // clang-format on
  if (std::min({shape.up, shape.down, shape.taps, shape.phases}) < 1 || std::min(first.start, first.count) < 0) {
    return refuse("These are not the sizes of a resampler.");
  }
  return run_unlocked([&] {
    Polyphase filter(shape, table);
    if (in.batch * first.count >= kOutputsWorthBlocks) filter.blocks = plan_blocks(filter, *kernel);
    resample(filter, in, *kernel, threads);
  });
}

// From the waveform to the spectra; or, as the adjoint, back.
PyObject* py_spectra(PyObject*, PyObject* args) {
  Job job{};
  float* waveform;
  const Kernel* kernel;
  int is_adjoint, threads;
  // clang-format off
  if (!PyArg_ParseTuple(args, "O&(ff)(LLL)(O&O&O&)pO&i", to_job, &job, &job.end_weight, &job.inner_weight,
        &job.batch, &job.samples, &job.frames, to_address, &waveform, to_address, &job.window, to_address, &job.features,
        &is_adjoint, to_kernel, &kernel, &threads)) {
    return nullptr;
  }
  // clang-format on
  job.is_complex = job.time_major = true, job.n_features = 2 * job.bins(), job.row_stride = job.samples;
  job.waveform = waveform, job.grad_waveform = is_adjoint ? waveform : nullptr;
  return run_unlocked([&] { (is_adjoint ? backward : forward)({job, prepare(job)}, *kernel, threads); });
}

// With a place for the estimate's gradient it runs backward, and reads `sums` as their gradient.
PyObject* py_spectral_distances(PyObject*, PyObject* args) {
  SpectrumPair pair;
  float *sums, *grad_estimate, *grad_target;
  const Kernel* kernel;
  int threads;
  if (!PyArg_ParseTuple(args, "(O&O&O&)LfO&O&O&i", to_address, &pair.estimate, to_address, &pair.target, to_address,
                        &sums, &pair.count, &pair.floor, to_address, &grad_estimate, to_address, &grad_target,
                        to_kernel, &kernel, &threads)) {
    return nullptr;
  }
  return run_unlocked([&] {
    if (!grad_estimate) return spectral_distances(pair, sums, *kernel, threads);
    spectral_distances_backward(pair, sums, grad_estimate, grad_target, *kernel, threads);
  });
}

}  // namespace

PyMethodDef signal_methods[] = {{"resample", py_resample, METH_VARARGS, nullptr},
                                {"spectra", py_spectra, METH_VARARGS, nullptr},
                                {"spectral_distances", py_spectral_distances, METH_VARARGS, nullptr},
                                {}};

}  // namespace torchcep

// Cuts a job into runs of frames, gives each thread its scratch memory, and adds up the gradients.
#include "../common/pages.h"
#include "../common/threads.h"
#include "job.h"

namespace torchcep {
namespace {

// Fewer for a large FFT, so that a short clip still keeps several threads busy.
int64_t frames_per_run(const Job& job) { return job.n_fft <= 2048 ? 256 : 32; }

// Sums are kept per share, not per thread, so that up to this many threads give the same bits.
constexpr int64_t kShares = 32;

// The batch's frames in runs of `size`.
std::vector<Run> list_runs(const Job& job, int64_t size) {
  std::vector<Run> runs;
  int64_t before = 0, next = 0;
  for (int64_t item = 0; item < job.batch; ++item) {
    const int64_t frames = job.frames_of(item);
    for (; next < before + frames; next += size) runs.push_back({item, next - before, size});
    before += frames;
  }
  if (!runs.empty()) runs.back().count = before - (next - size);
  return runs;
}

void zero_padding(const Job& job, int64_t item) {
  const int64_t frames = job.frames_of(item);
  if (job.time_major) {
    std::fill_n(job.features + (item * job.frames + frames) * job.n_features, (job.frames - frames) * job.n_features,
                0.f);
    return;
  }
  for (int64_t row = 0; frames < job.frames && row < job.n_features; ++row) {
    float* features = job.features + (item * job.n_features + row) * job.frames;
    std::fill(features + frames, features + job.frames, 0.f);
  }
}

// No frame reaches a sample that lies further than this from its start, not even through a mirror.
int64_t reach_of(const Job& job) {
  return 2 * (job.win_length + std::abs(job.left_padding) + std::abs(job.count_offset));
}

// Each run clears a part of the waveform's gradient just before it adds to it, while that is still in the cache. This
// is where its part begins. The even runs come first, so theirs hold all that they reach.
int64_t first_cleared(const Job& job, const std::vector<Run>& runs, size_t number) {
  if (number == 0 || number == runs.size()) return number ? job.batch * job.samples : 0;
  const Run& run = runs[number];
  const int64_t start = run.first * job.hop_length - job.left_padding + (number % 2 ? 1 : -1) * reach_of(job);
  return run.item * job.samples + (run.first ? std::clamp<int64_t>(start, 0, job.samples) : 0);
}

void write_gradients(const Work& work, const double* sums) {
  const Job& job = work.job;
  for (int64_t band = 0; job.grad_weights && band < job.n_bands; ++band) {
    const Span& span = work.prepared.spans[band];
    std::fill_n(job.grad_weights + band * job.bins(), job.bins(), 0.f);
    std::copy_n(sums + span.offset, span.count, job.grad_weights + band * job.bins() + span.first);
  }
  if (job.grad_exponents) std::copy_n(sums + work.prepared.offsets.exponent_sums, job.n_bands, job.grad_exponents);
  if (job.grad_matrix)
    std::copy_n(sums + work.prepared.offsets.matrix_sums, job.n_features * job.n_bands, job.grad_matrix);
}

}  // namespace

Prepared prepare(const Job& job) {
  const int64_t n_filters = job.weights ? job.n_bands : 0;
  Prepared prepared{std::vector<Span>(n_filters), {job.window, job.window + job.win_length}, {}, {}};
  int64_t weights = 0;
  for (int64_t band = 0; band < n_filters; ++band) {
    const int64_t first = std::clamp<int64_t>(job.spans[2 * band], 0, job.bins());
    const int64_t count = std::clamp<int64_t>(job.spans[2 * band + 1], first, job.bins()) - first;
    prepared.spans[band] = {first, count, weights};
    weights += (count + kWeightGroup - 1) / kWeightGroup * kWeightGroup;
  }
  prepared.packed_weights.resize(weights);
  for (int64_t band = 0; band < n_filters; ++band) {
    const Span& span = prepared.spans[band];
    std::copy_n(job.weights + band * job.bins() + span.first, span.count, prepared.packed_weights.data() + span.offset);
  }
  Offsets& at = prepared.offsets;
  at.exponent_sums = job.grad_weights ? weights : 0;
  at.matrix_sums = at.exponent_sums + (job.grad_exponents ? job.n_bands : 0);
  at.n_sums = at.matrix_sums + (job.grad_matrix ? job.n_features * job.n_bands : 0);
  auto reserve = [&](int64_t vectors) { return (at.total += vectors) - vectors; };
  at.tile = reserve(job.plan->columns * 2 * FftPlan::kRows);
  at.squared = reserve(job.bins() + kWeightGroup);
  at.energy = reserve(job.n_bands);
  at.compressed = reserve(job.n_bands);
  at.features = reserve(job.n_features);
  at.grad_bands = reserve(job.n_bands);
  at.raised = reserve(job.bins() + kWeightGroup);
  at.grad_spectrum = reserve(job.bins() + kWeightGroup);
  at.edges = reserve(job.win_length + 1);
  at.sums = reserve(at.n_sums);
  return prepared;
}

void forward(const Work& work, const Kernel& kernel, int threads) {
  const Job& job = work.job;
  const std::vector<Run> runs = list_runs(job, frames_per_run(job));
  const int64_t n_runs = runs.size();
  threads = useful_threads(threads, n_runs, job.batch * job.frames * job.n_fft);
  const Scratch scratch(work.prepared.offsets.total * kernel.lanes, threads);
  prefer_huge_pages(job.features, job.batch * job.n_features * job.frames);
  parallel_for(threads, n_runs + job.batch, [&](int64_t task, int worker) {
    task < n_runs ? kernel.forward(work, runs[task], scratch.of(worker)) : zero_padding(job, task - n_runs);
  });
}

void backward(const Work& work, const Kernel& kernel, int threads) {
  const Job& job = work.job;
  const int64_t n_sums = work.prepared.offsets.n_sums, shares = std::max<int64_t>(kShares, threads);
  std::vector<double> sums(shares * n_sums);
  // Neighbouring runs overlap in the waveform, so even and odd ones take turns. None reaches the next but one.
  const int64_t unit = frames_per_run(job);
  const std::vector<Run> runs = list_runs(job, (2 * reach_of(job) / job.hop_length / unit + 1) * unit);
  float* const grad = job.grad_waveform;
  if (grad) prefer_huge_pages(grad, job.batch * job.samples);
  if (grad && runs.empty()) std::fill_n(grad, job.batch * job.samples, 0.f);
  const int workers = useful_threads(threads, (runs.size() + 1) / 2, job.batch * job.frames * job.n_fft);
  const Scratch scratch(work.prepared.offsets.total * kernel.lanes, workers);
  for (int64_t phase : {0, 1}) {
    const int64_t n_runs = (runs.size() + 1 - phase) / 2;
    parallel_for(workers, shares, [&](int64_t share, int worker) {
      for (int64_t turn = share * n_runs / shares; turn < (share + 1) * n_runs / shares; ++turn) {
        const int64_t number = 2 * turn + phase;
        if (grad) std::fill(grad + first_cleared(job, runs, number), grad + first_cleared(job, runs, number + 1), 0.f);
        kernel.backward(work, runs[number], scratch.of(worker), sums.data() + share * n_sums);
      }
    });
  }
  for (int64_t share = 1; share < shares; ++share) {
    for (int64_t i = 0; i < n_sums; ++i) sums[i] += sums[share * n_sums + i];
  }
  write_gradients(work, sums.data());
}

}  // namespace torchcep

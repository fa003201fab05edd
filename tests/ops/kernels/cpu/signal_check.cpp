// Checks resampling, complex spectra and the STFT loss's sums against their formulas. kernel_check.cpp calls it.
#include <cmath>
#include <complex>

#include "common/numbers.h"
#include "distances/distances.h"
#include "random_values.h"
#include "resample/polyphase.h"

using namespace torchcep;

namespace {

int check_resampling(const Kernel& kernel) {
  const int64_t up = between(1, 9), down = between(1, 9), taps = between(1, 40), samples = between(0, 1500);
  const FilterShape shape{up, down, taps, between(0, taps - 1), between(0, 3) ? up : between(1, 5)};
  const Floats table = uniform((shape.phases + 1) * taps, -1, 1), in = uniform(2 * samples, -1, 1);
  const int64_t count = shape.outputs_of(samples), lengths[] = {between(0, samples), samples + 9};
  const int64_t counts[] = {shape.outputs_of(lengths[0]), count + 9};
  Floats out(2 * count, NAN);
  resample({shape, table.data()}, {{in.data(), samples, 0, count, out.data()}, 2, samples, lengths, counts}, kernel, 2);
  int wrong = 0;
  for (int64_t at = 0; at < 2 * count; ++at) {
    const int64_t item = at / count, m = at % count, place = m * down % up * shape.phases;
    double sum = 0;
    for (int64_t k = 0, n = m * down / up - shape.lead; k < taps && m < counts[item]; ++k, ++n) {
      const float* tap = &table[place / up * taps + k];
      if (n < 0 || n >= std::min(lengths[item], samples)) continue;
      sum += in[item * samples + n] * (tap[0] + (tap[taps] - tap[0]) * (place % up) / up);
    }
    wrong += !(std::abs(out[at] - sum) < 1e-4);
  }
  return wrong;
}

int check_blocks(const Kernel& kernel, int64_t rate, int64_t new_rate) {
  Polyphase filter = usual_filter(rate, new_rate);
  filter.blocks = plan_blocks(filter, kernel);
  if (!filter.blocks) return 1;
  const int64_t samples = (kernel.lanes + 2) * filter.blocks->step + between(0, 900),
                count = filter.outputs_of(samples);
  const Floats in = uniform(samples, -1, 1);
  Floats out(count, NAN), expected(count), spare(filter.width());
  resample(filter, {{in.data(), samples, 0, count, out.data()}, 1, samples, nullptr, nullptr}, kernel, 2);
  resample_stretch(filter, {in.data(), samples, 0, count, expected.data()}, spare.data(), kernel);
  int wrong = 0;
  for (int64_t m = 0; m < count; ++m) wrong += !(std::abs(out[m] - expected[m]) < 3e-6);
  return wrong;
}

// The adjoint is right if <spectra, given> is <waveform, gradient>.
int check_spectra(const Kernel& kernel, int64_t n_fft) {
  Job job{};
  job.n_fft = job.win_length = n_fft, job.hop_length = between(1, n_fft), job.count_offset = job.hop_length - n_fft;
  job.batch = 2, job.frames = between(1, 40), job.n_features = 2 * job.bins(), job.is_complex = job.time_major = true;
  job.samples = job.row_stride = (job.frames - 1) * job.hop_length + n_fft, job.plan = find_plan(n_fft);
  Floats in = uniform(2 * job.samples, -1, 1), window = uniform(n_fft, 0, 1), gradient(in.size(), NAN);
  Floats spectra(2 * job.frames * job.n_features, NAN), given = uniform(spectra.size(), -1, 1);
  job.waveform = in.data(), job.window = window.data(), job.features = spectra.data();
  forward({job, prepare(job)}, kernel, 2);
  job.features = given.data(), job.grad_waveform = gradient.data();
  backward({job, prepare(job)}, kernel, 2);
  int wrong = 0;
  double balance = 0;
  for (size_t at = 0; at < spectra.size(); at += 2) {
    const int64_t frame = at / job.n_features, bin = at % job.n_features / 2;
    const float* x = &in[frame / job.frames * job.samples + frame % job.frames * job.hop_length];
    std::complex<double> sum(-spectra[at], -spectra[at + 1]);
    for (int64_t n = 0; n < n_fft; ++n) sum += std::polar(1.0, -2 * kPi * bin * n / n_fft) * double(x[n] * window[n]);
    wrong += !(std::abs(sum) < 1e-4), balance += spectra[at] * given[at] + spectra[at + 1] * given[at + 1];
  }
  for (size_t n = 0; n < in.size(); ++n) balance -= in[n] * gradient[n];
  return wrong + !(std::abs(balance) < 1e-2);
}

int check_distances(const Kernel& kernel) {
  const int64_t count = between(0, 20000);
  const Floats x = uniform(count, 0, 1), y = uniform(count, 0, 1);
  Floats sums(3), of_x(count, NAN), of_y(count, NAN);
  const float grad[] = {1, 2, 3};
  spectral_distances({x.data(), y.data(), count, 0.1f}, sums.data(), kernel, 2);
  spectral_distances_backward({x.data(), y.data(), count, 0.1f}, grad, of_x.data(), of_y.data(), kernel, 2);
  int wrong = 0;
  double expected[3] = {};
  for (int64_t at = 0; at < count; ++at) {
    const double a = std::sqrt(std::max(x[at], 0.1f)), b = std::sqrt(std::max(y[at], 0.1f));
    expected[0] += (a - b) * (a - b), expected[1] += b * b, expected[2] += std::abs(std::log(a / b));
    const double sign = x[at] == y[at] ? 0 : x[at] > y[at] ? 1.5 : -1.5;
    wrong += !(std::abs(of_x[at] - (x[at] > 0.1f) * (1 - b / a + sign / (a * a))) < 1e-4);
    wrong += !(std::abs(of_y[at] - (y[at] > 0.1f) * (1 - a / b + 2 - sign / (b * b))) < 1e-4);
  }
  for (int i = 0; i < 3; ++i) wrong += !(std::abs(sums[i] - expected[i]) <= 1e-4 * expected[i]);
  return wrong;
}

}  // namespace

int check_signals(const Kernel& kernel) {
  int wrong = 0;
  for (int repeat = 0; repeat < 60; ++repeat) wrong += check_resampling(kernel);
  wrong += check_blocks(kernel, 3, 1) + check_blocks(kernel, 441, 160) + check_blocks(kernel, 2, 7);
  for (const int64_t n_fft : {2, 7, 18, 50, 63, 64}) wrong += check_spectra(kernel, n_fft) + check_distances(kernel);
  return wrong;
}

// Checks the C++ kernels against a plain double-precision DFT, with no Python: for sanitizers and for emulators.
// Every array has its exact size, so that a sanitizer sees any access outside it.
#include <cmath>
#include <complex>
#include <cstdio>

#include "afe/afe.h"
#include "arrange/arrange.h"
#include "common/numbers.h"
#include "common/sequences.h"
#include "common/thread_pools.h"
#include "degrade/degradation.h"
#include "fused/job.h"
#include "random_values.h"

using namespace torchcep;
using Doubles = std::vector<double>;

// In tail_check.cpp. It returns the number of wrong values.
int check_tails(const Kernel& kernel);
// In signal_check.cpp, likewise.
int check_signals(const Kernel& kernel);

namespace {

enum { kWaveform, kWeights, kExponents, kMatrix, kInputs };

double sample_at(const Job& job, const double* samples, int64_t position, int64_t length) {
  while (position < 0 || position >= length) {
    if (job.padding == kZeros) return 0;
    if (length == 1) return samples[0];
    const int repeat = job.padding == kSymmetric;
    position = position < 0 ? -position - repeat : 2 * length - 2 + repeat - position;
  }
  return samples[position] - (job.signal_preemphasis && position ? job.preemphasis * samples[position - 1] : 0);
}

Doubles plain_spectrum(const Job& job, const double* samples, int64_t start, int64_t length) {
  Doubles frame(job.win_length), spectrum(job.bins());
  double mean = 0;
  for (int64_t n = 0; n < job.win_length; ++n) mean += frame[n] = sample_at(job, samples, start + n, length);
  mean = job.remove_dc ? mean / job.win_length : 0;
  for (int64_t k = 0; k < job.bins(); ++k) {
    std::complex<double> sum, turn = 1, step = std::polar(1.0, -2 * kPi * k / job.n_fft);
    for (int64_t n = 0; n < job.win_length; ++n, turn *= step) {
      const double previous = job.signal_preemphasis ? 0 : frame[n ? n - 1 : 0] - mean;
      sum += turn * (job.window[n] * (frame[n] - mean - job.preemphasis * previous));
    }
    spectrum[k] = std::pow(std::norm(sum) + job.spectrum_epsilon, job.power / 2);
  }
  return spectrum;
}

Doubles plain_features(const Job& job, const std::vector<Doubles>& in) {
  Doubles out(job.batch * job.n_features * job.frames);
  for (int64_t item = 0; item < job.batch; ++item) {
    const int64_t length = std::clamp<int64_t>(job.lengths[item], 0, job.samples);
    for (int64_t t = 0; length && (t + 1) * job.hop_length <= length + job.count_offset; ++t) {
      const Doubles spectrum =
          plain_spectrum(job, &in[kWaveform][item * job.samples], t * job.hop_length - job.left_padding, length);
      for (int64_t band = 0; band < job.n_bands; ++band) {
        double value = 0, gamma = in[kExponents][band];
        for (int64_t k = 0; k < job.bins(); ++k) {
          if (k >= job.spans[2 * band] && k < job.spans[2 * band + 1])
            value += in[kWeights][band * job.bins() + k] * spectrum[k];
        }
        const double log = std::log(std::max<double>(value + job.energy_epsilon, job.floor));
        const double compressed[] = {value, log, std::exp(gamma * log), std::expm1(gamma * log) / gamma};
        for (int64_t row = 0; row < job.n_features; ++row) {
          const double factor = job.matrix ? in[kMatrix][row * job.n_bands + band] : row == band;
          out[(item * job.n_features + row) * job.frames + t] +=
              factor * compressed[job.compression] * (job.compression == kNone ? 1 : job.scale);
        }
      }
    }
  }
  return out;
}

// The largest relative error of the features, and of each gradient along a random direction.
double check_fused(const Kernel& kernel, int64_t n_fft, int64_t most_frames) {
  Job job{};
  job.n_fft = n_fft, job.win_length = between(n_fft / 3 + 1, n_fft), job.hop_length = between(1, n_fft + 3);
  job.left_padding = between(-2, job.win_length), job.count_offset = between(-job.win_length, job.hop_length);
  job.padding = between(0, 2), job.remove_dc = between(0, 1), job.compression = between(0, 3);
  job.preemphasis = 0.5f, job.power = 1 + between(0, 2) / 2.f, job.floor = 0.1f;
  job.signal_preemphasis = !job.remove_dc && between(0, 1), job.scale = between(1, 2);
  job.spectrum_epsilon = between(0, 1) / 4.f, job.energy_epsilon = between(0, 1) / 16.f;
  job.batch = 3,
  job.samples = job.row_stride = between(most_frames / 2, most_frames) * job.hop_length + between(1, n_fft);
  job.frames = std::max<int64_t>((job.samples + job.count_offset) / job.hop_length, 0), job.n_bands = between(1, 15);
  const bool has_matrix = between(0, 1);
  job.n_features = has_matrix ? between(1, 15) : job.n_bands;
  const std::vector<int64_t> lengths{between(-5, 9), between(0, job.samples),
                                     job.samples + between(0, 1) * (1LL << 60)};
  std::vector<int64_t> spans(2 * job.n_bands);
  for (int64_t& bound : spans) bound = between(-5, job.bins() + 5);
  const Floats window = uniform(job.win_length, 0.5f, 1);
  std::vector<Floats> in{uniform(job.batch * job.samples, -1, 1), uniform(job.n_bands * job.bins(), 0.1f, 1),
                         uniform(job.n_bands, 0.01f, 1), uniform(job.n_features * job.n_bands, -1, 1)};
  std::vector<int16_t> whole_samples(in[kWaveform].size());
  for (size_t n = 0; n < whole_samples.size(); ++n) {
    in[kWaveform][n] = (whole_samples[n] = in[kWaveform][n] * 32767) / 32768.f;
  }
  Floats features(job.batch * job.n_features * job.frames, NAN), incoming = uniform(features.size(), -1, 1);
  job.waveform = in[kWaveform].data(), job.weights = in[kWeights].data(), job.exponents = in[kExponents].data();
  job.matrix = has_matrix ? in[kMatrix].data() : nullptr, job.plan = find_plan(n_fft);
  job.lengths = lengths.data(), job.window = window.data(), job.spans = spans.data(), job.features = features.data();
  if ((job.is_int16 = between(0, 1))) job.waveform = whole_samples.data();
  forward({job, prepare(job)}, kernel, 2);

  std::vector<Floats> gradients;
  std::vector<Doubles> exact;
  for (const Floats& input : in) gradients.emplace_back(input.size()), exact.emplace_back(input.begin(), input.end());
  std::fill(gradients[kWaveform].begin(), gradients[kWaveform].end(), NAN);
  job.features = incoming.data(), job.grad_waveform = gradients[kWaveform].data();
  job.grad_weights = gradients[kWeights].data(), job.grad_exponents = gradients[kExponents].data();
  job.grad_matrix = has_matrix ? gradients[kMatrix].data() : nullptr;
  backward({job, prepare(job)}, kernel, 2);

  const Doubles expected = plain_features(job, exact);
  double error = 0, scale = 1;
  for (double value : expected) scale = std::max(scale, std::abs(value));
  auto note = [&](double relative) { error = std::isnan(relative) ? INFINITY : std::max(error, relative); };
  for (size_t i = 0; i < expected.size(); ++i) note(std::abs(features[i] - expected[i]) / scale);
  for (int input = 0; input < kInputs; ++input) {
    const Floats direction = uniform(in[input].size(), -1, 1);
    std::vector<Doubles> nudged = exact;
    double ours = 0, truth = 0, size = 1;
    for (size_t i = 0; i < direction.size(); ++i) {
      nudged[input][i] += 1e-8 * direction[i], ours += gradients[input][i] * direction[i];
      size = std::hypot(size, gradients[input][i]);
    }
    const Doubles moved = plain_features(job, nudged);
    for (size_t i = 0; i < moved.size(); ++i) truth += incoming[i] * (moved[i] - expected[i]) / 1e-8;
    note(std::abs(ours - truth) / size);
  }
  return error;
}

// The number of values that arranging gets wrong.
int check_arranging() {
  const int64_t batch = 3, channels = between(1, 9), frames = between(1, 300), wanted = between(0, 320);
  const Floats values = uniform(batch * channels * frames, -3, 3);
  const std::vector<int64_t> lengths{between(-2, 1), between(0, frames), frames + 9};
  const Sequences in{values.data(), lengths.data(), batch, channels, frames};
  const bool time_major = between(0, 1);
  Floats arranged(in.rows() * wanted, NAN);
  arrange(in, wanted, 7, time_major, arranged.data(), 2);
  int wrong = 0;
  for (int64_t row = 0; row < in.rows(); ++row) {
    const int64_t item = row / channels, channel = row % channels, length = in.length_of(item);
    const float* x = &values[row * frames];
    for (int64_t t = 0; t < wanted; ++t) {
      wrong +=
          arranged[time_major ? (item * wanted + t) * channels + channel : row * wanted + t] != (t < length ? x[t] : 7);
    }
  }
  return wrong;
}

// An item's result is proportional to its own level, and does not depend on that of another. So by Euler's theorem, its
// input times its gradient sums to its result times the given gradient.
int check_degrading(const Kernel& kernel) {
  using namespace degrade;
  const int64_t tied = between(1, 2), batch = 3 * tied, bands = between(1, 9), frames = between(1, 100);
  const int64_t step = between(1, 9), knots = between(1, 20), width = between(1, 4), size = batch * bands * frames;
  const int64_t track = frames + 2 * kFramesApart, moments = (frames - 1) / step + 2;
  std::vector<int64_t> lengths(batch, frames + 9);
  lengths[0] = between(1, frames), lengths[1] = between(-2, 1);
  const Floats values = uniform(size, 0.1, 1), recorded = uniform(size, 0.1, 1), given = uniform(size, -1, 1);
  const Floats starts = uniform(kTalkers, 0, 1), swell = uniform(3 * moments, -1, 1),
               flicker = uniform(2 * track, -1, 1);
  const Floats patches = uniform(3 * knots * moments, -1, 1),
               tracks = uniform((bands + 1) * (track + width - 1), -1, 1);
  Floats conditions = uniform(batch * kConditions * bands, 0.2, 0.8);
  for (int64_t row = 0; row < batch * bands; ++row) {
    float* own = &conditions[row / bands * kConditions * bands + row % bands];
    own[kBandBelow * bands] = between(-1, bands), own[kBandAbove * bands] = between(-1, bands);
    own[kPlaces * bands] *= 2;
  }
  const float* t = tracks.data();
  const Mixing mixing{tied,         step,           knots, width, width, conditions.data(), starts.data(),
                      swell.data(), patches.data(), t,     t,     t,     flicker.data(),    recorded.data()};
  Floats out(size, NAN), grad(size, NAN), grad_recorded(size, NAN), grad_conditions(conditions.size(), NAN);
  const Sequences in{values.data(), lengths.data(), batch, bands, frames};
  passes_for(kernel).forward(in, mixing, out.data(), 2);
  passes_for(kernel).backward(in, mixing, {given.data(), grad_conditions.data(), grad_recorded.data()}, grad.data(), 2);
  int wrong = 0;
  for (int64_t item = 0; item < batch; ++item) {
    double by_result = 0, by_input = 0, scale = 0;
    for (int64_t at = item * bands * frames; at < (item + 1) * bands * frames; ++at) {
      const bool is_own = at % frames < lengths[item];
      wrong += !(is_own ? out[at] > 0 && std::isfinite(grad_recorded[at]) : out[at] == 0 && grad[at] == 0);
      by_result += given[at] * out[at], by_input += grad[at] * values[at], scale += out[at];
    }
    wrong += !(std::abs(by_result - by_input) <= 1e-4 * scale + 1e-4);
  }
  for (const float value : grad_conditions) wrong += !std::isfinite(value);
  return wrong;
}

// With tables of random values, for the sanitizers: an item must not depend on what lies past its length.
int check_afe() {
  const bool is_wide_band = between(0, 1);
  const int64_t samples = between(0, 6000), length = between(0, samples), block = is_wide_band ? 160 : 80;
  const int64_t frames = std::max<int64_t>(samples / block - 6, 0), own = std::max<int64_t>(length / block - 6, 0);
  const Floats weights = uniform(afe::kBins * afe::kBands, 0, 0.05);
  const std::vector<double> table(weights.begin(), weights.end());
  const double* t = table.data();
  const afe::Tables tables{t, t, t, t, t, t, t, t, t, t, t, t};
  Floats audio = uniform(samples, -1, 1), padded(afe::kFeatures * frames, NAN), alone(afe::kFeatures * own, NAN);
  std::fill_n(audio.begin(), between(0, length / 2), 0.f);
  const Floats clip(audio.begin(), audio.begin() + length);
  afe::features({audio.data(), &length, 1, 1, samples}, tables, is_wide_band, true, padded.data(), 2);
  afe::features({clip.data(), nullptr, 1, 1, length}, tables, is_wide_band, true, alone.data(), 1);
  int wrong = 0;
  for (int64_t at = 0; at < afe::kFeatures * frames; ++at) {
    wrong += padded[at] != (at % frames < own ? alone[at / frames * own + at % frames] : 0);
  }
  return wrong;
}

}  // namespace

int main() {
  double worst = 0;
  for (const Kernel& kernel : kernels()) {
    double error = 0;
    for (int64_t n_fft : {2, 3, 4, 6, 7, 8, 10, 16, 18, 30, 32, 49, 50, 63, 64, 96, 120, 128}) {
      for (int repeat = 0; repeat < 3; ++repeat) error = std::max(error, check_fused(kernel, n_fft, 20));
    }
    for (int64_t n_fft : {256, 400, 512, 1024}) error = std::max(error, check_fused(kernel, n_fft, 2));
    error = std::max(error, check_fused(kernel, 16, 2000));
    std::printf("%s with %d lanes: %.1e\n", kernel.name, kernel.lanes, error);
    worst = std::max(worst, error) + check_tails(kernel) + check_signals(kernel);
    for (int repeat = 0; repeat < 50; ++repeat) worst += check_degrading(kernel);
  }
  for (int repeat = 0; repeat < 50; ++repeat) worst += check_arranging() + check_afe();
  std::printf("on %s threads\n", thread_pool_name());
  std::puts(worst < 2e-4 ? "agrees" : "differs");
  return !(worst < 2e-4);
}

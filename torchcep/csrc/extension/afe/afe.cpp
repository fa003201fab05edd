#include "afe.h"

#include <utility>

#include "../../src/common/threads.h"
#include "wiener.h"

namespace torchcep::afe {
namespace {

constexpr double kScale = 32768, kPreemphasis = 0.9, kDcPole = 1023. / 1024;
using Frame = Values<kFrame>;

double sum_of_squares(const Frame& frame) { return std::inner_product(frame.begin(), frame.end(), frame.begin(), 0.0); }

// The smoothed Teager energy, in whole numbers so that ties are exact. Each filter repeats the frame's end values.
Frame smoothed_teager_energy(const Frame& frame) {
  constexpr int kReach = 4;
  // Adding and removing this rounds to a whole number, where std::floor would be a call.
  constexpr double kRounder = 4503599627370496.0;
  Values<kFrame + 2> padded;
  Values<kFrame + 2 * kReach> energy;
  std::copy(frame.begin(), frame.end(), &padded[1]);
  padded.front() = frame.front();
  padded.back() = frame.back();
  for (int n = 0; n < kFrame; ++n) {
    const double quarter = std::abs(frame[n] * frame[n] - padded[n] * padded[n + 2]) / 4;
    const double nearest = (quarter + kRounder) - kRounder;
    // That rounds a half to even, and the standard rounds it up.
    energy[kReach + n] = nearest + (quarter - nearest == 0.5 ? 1. : 0.);
  }
  std::fill_n(energy.begin(), kReach, energy[kReach]);
  std::fill_n(energy.end() - kReach, kReach, energy[kReach + kFrame - 1]);
  Frame sums;
  for (int n = 0; n < kFrame; ++n) sums[n] = std::accumulate(&energy[n], &energy[n] + 2 * kReach + 1, 0.0);
  return sums;
}

// Stresses the four fifths of each pitch period from its peak on.
void weigh_by_pitch(Frame& frame) {
  constexpr int kNearest = 25, kFarthest = 79, kMostSteps = kFrame / kNearest, kBeforePeak = 4;
  if (sum_of_squares(frame) < 100) return;
  const Frame energy = smoothed_teager_energy(frame);
  // The place of the highest value from `from` to `to`, in either direction. A tie goes to the first.
  const auto highest = [&](int from, int to) {
    int best = from;
    for (int n = from, step = from < to ? 1 : -1; n != to + step; n += step) best = energy[n] > energy[best] ? n : best;
    return best;
  };
  int peaks[2 * kMostSteps + 1], *first = peaks + kMostSteps, *last = first;
  if (energy[*first = highest(0, kFrame - 1)] > 0) {
    for (; *last < kFrame - kNearest; ++last)
      last[1] = highest(std::min(*last + kFarthest, kFrame - 1), *last + kNearest);
    for (; *first > kNearest; --first) first[-1] = highest(std::max(*first - kFarthest, 0), *first - kNearest);
  }
  Values<kFrame + 1> halves;
  halves.fill(0.4);
  for (const int* peak = first; first != last && peak <= last; ++peak) {
    const int gap = peak == last ? *peak - peak[-1] : peak[1] - *peak, start = *peak - kBeforePeak;
    std::fill(&halves[std::max(start, 0)], &halves[std::min(start + (4 * gap + 4) / 5, kFrame)], 0.6);
  }
  halves[kFrame] = halves[kFrame - 1];
  for (int n = 0; n < kFrame; ++n) frame[n] *= halves[n] + halves[n + 1];
}

// At 16 kHz: the log energies from 4 to 8 kHz, denoised as much as the bands just below were.
class UpperHalf {
 public:
  UpperHalf(const Tables& tables, const Spectrum& spectrum)
      : tables_(tables), spectrum_(spectrum), bands_(tables.upper_bands), joint_after_(tables.joint_after) {}

  // `before` holds the sums of the joint's ranges before denoising, and `power` is the frame's spectrum after it.
  Values<kUpperBands> run(int64_t age, const double* samples, const double* before, const Values<kBins>& power) {
    const Values<kUpperBands> energies = bands_(spectrum_.paired(samples, tables_.hann)), after = joint_after_(power);
    const double energy = std::log(at_least(energies[0] + energies[1] + energies[2], 0.001));
    quiet_.follow(age, energy);
    const bool is_pause = !hangover_.is_speech(energy - quiet_.level > 2.2);
    double change = std::log(1 + kPreemphasis);
    for (int i = 0; i < kUpperBands; ++i)
      change += tables_.joint_weights[i] * (floored_log(after[i]) - floored_log(before[i]));
    Values<kUpperBands> logs;
    for (int i = 0; i < kUpperBands; ++i) {
      const double rate = age < 10 || energies[i] < noise_[i] ? averaging_rate(age) : 0.005;
      noise_[i] = at_least(move(noise_[i], energies[i], is_pause * rate), kFloor);
      const double subtracted = at_least(energies[i] - 1.5 * noise_[i], 0.1 * energies[i]);
      logs[i] = 0.7 * (floored_log(energies[i]) + change) + 0.3 * floored_log((1 + kPreemphasis) * subtracted);
    }
    return logs;
  }

 private:
  const Tables& tables_;
  const Spectrum& spectrum_;
  const Bands<kPairedBins, kUpperBands> bands_;
  const Bands<kBins, kUpperBands> joint_after_;
  LowLevel quiet_{1.2, 0.02, 0.005};
  Hangover hangover_;
  Values<kUpperBands> noise_{};
};

// The last kBlocksForAFrame blocks of a signal, and zeros before its start. Blocks are counted back from the newest.
class Recent {
 public:
  double* block(int back) { return samples_.end() - (back + 1) * kBlock; }

  double* advance() {
    std::copy(samples_.begin() + kBlock, samples_.end(), samples_.begin());
    return block(0);
  }

 private:
  Values<kBlocksForAFrame * kBlock> samples_{};
};

// One item, from its first block that is not all zero.
class Item {
 public:
  Item(const Tables& tables, const Spectrum& spectrum, bool is_wide_band, bool equalize)
      : tables_(tables),
        spectrum_(spectrum),
        is_wide_band_(is_wide_band),
        equalize_(equalize),
        bands_(tables.cepstrum_bands),
        joint_before_(tables.joint_before),
        first_(tables, spectrum),
        second_(tables, spectrum),
        upper_half_(tables, spectrum) {}

  // Takes the block of this age. From the seventh on, it writes a frame's features, `stride` apart.
  void push(int64_t age, const float* samples, float* out, int64_t stride) {
    if (is_wide_band_) {
      split(samples);
    } else {
      std::transform(samples, samples + kBlock, input_.advance(), [](float sample) { return kScale * sample; });
    }
    if (age <= 2) return;
    first_.run(age - 2, input_.block(2), filtered_.advance());
    std::copy(signal_ + 1, signal_ + 3, signal_);
    signal_[2] = first_.denoised_sum();
    std::copy(joints_ + 1, joints_ + 5, joints_);
    joints_[4] = joint_before_(first_.power());
    if (age <= 4) return;
    double* block = denoised_.advance();
    second_.run(age - 4, filtered_.block(2), signal_, block);
    for (int p = 0; p < kBlock; ++p) {
      const double before = std::exchange(last_sample_, block[p]);
      block[p] += kDcPole * block[p - 1] - before;
    }
    if (age >= kBlocksForAFrame) write_frame(age - kBlocksForAFrame + 1, out, stride);
  }

 private:
  // Even and odd taps are summed apart: their sum is the lower half, and their difference the upper.
  void split(const float* samples) {
    constexpr int kHistory = kSplitTaps / 2;
    double sums[2][kBlock] = {};
    for (int phase = 0; phase < 2; ++phase) {
      double* held = phases_[phase];
      std::copy_n(held + kBlock, kHistory, held);
      for (int p = 0; p < kBlock; ++p) held[kHistory + p] = kScale * samples[2 * p + phase];
      for (int tap = 0; tap < kHistory; ++tap) {
        const double weight = tables_.split_taps[2 * tap + phase];
        for (int p = 0; p < kBlock; ++p) sums[phase][p] += weight * held[kHistory + p - tap - phase];
      }
    }
    double *lower = input_.advance(), *upper = upper_.advance();
    for (int p = 0; p < kBlock; ++p) {
      lower[p] = sums[0][p] + sums[1][p];
      upper[p] = p % 2 ? sums[1][p] - sums[0][p] : sums[0][p] - sums[1][p];
    }
  }

  void write_frame(int64_t age, float* out, int64_t stride) {
    const double* samples = denoised_.block(2);
    Frame frame, emphasized;
    std::copy_n(samples, kFrame, frame.begin());
    weigh_by_pitch(frame);
    double energy = sum_of_squares(frame);
    emphasized[0] = frame[0] - kPreemphasis * samples[-1];
    for (int n = 1; n < kFrame; ++n) emphasized[n] = frame[n] - kPreemphasis * frame[n - 1];
    const Values<kBins> power = spectrum_(emphasized.data(), tables_.hamming);
    const Values<kBands> energies = bands_(power);
    Values<kBands + kUpperBands> logs;
    std::transform(energies.begin(), energies.end(), logs.begin(), floored_log);
    if (is_wide_band_) {
      const auto upper = upper_half_.run(age, upper_.block(kBlocksForAFrame - 1), joints_[0].data(), power);
      std::copy(upper.begin(), upper.end(), &logs[kBands]);
      logs[kBands] = move(upper[0], logs[kBands - 1], 0.2);
      logs[kBands - 1] = move(logs[kBands - 1], upper[0], 0.2);
      for (int i = 0; i < kUpperBands; ++i) energy += std::exp(logs[kBands + i]) / (1 + kPreemphasis);
    }
    Values<kCepstra> cepstra{};
    for (int band = 0; band < kBands + is_wide_band_ * kUpperBands; ++band) {
      for (int i = 0; i < kCepstra; ++i) cepstra[i] += logs[band] * tables_.cosines[band * kCepstra + i];
    }
    const double log_energy = at_least(std::log(energy), -50);
    const double rate = equalize_ ? 9. / 1024 * std::clamp(log_energy - 211. / 64, 0., 1.) : 0;
    for (int i = 0; i + 1 < kCepstra; ++i) {
      out[i * stride] = cepstra[i + 1] - bias_[i];
      bias_[i] = move(bias_[i], cepstra[i + 1] - tables_.equalizer_target[i], rate);
    }
    out[(kFeatures - 2) * stride] = cepstra[0];
    out[(kFeatures - 1) * stride] = log_energy;
  }

  const Tables& tables_;
  const Spectrum& spectrum_;
  const bool is_wide_band_, equalize_;
  const Bands<kBins, kBands> bands_;
  const Bands<kPairedBins, kUpperBands> joint_before_;
  FirstPass first_;
  SecondPass second_;
  UpperHalf upper_half_;
  Recent input_, upper_, filtered_, denoised_;
  double phases_[2][kSplitTaps / 2 + kBlock] = {}, signal_[3] = {}, last_sample_ = 0;
  Values<kUpperBands> joints_[5] = {};
  Values<kCepstra - 1> bias_{};
};

}  // namespace

void features(const Sequences& in, const Tables& tables, bool is_wide_band, bool equalize, float* out, int threads) {
  static const Spectrum spectrum;
  const int64_t block = kBlock * (1 + is_wide_band), frames = count_frames(in.frames, is_wide_band);
  parallel_for(useful_threads(threads, in.batch, in.batch * in.frames), in.batch, [&](int64_t index, int) {
    const float* samples = in.values + index * in.frames;
    float* rows = out + index * kFeatures * frames;
    std::fill_n(rows, kFeatures * frames, 0.f);
    const int64_t length = in.length_of(index);
    const int64_t first = (std::find_if(samples, samples + length, [](float x) { return x != 0; }) - samples) / block;
    Item item(tables, spectrum, is_wide_band, equalize);
    for (int64_t at = first; at < length / block; ++at) {
      item.push(at - first + 1, samples + at * block, rows + std::max<int64_t>(at - kBlocksForAFrame + 1, 0), frames);
    }
  });
}

}  // namespace torchcep::afe

// FFT plans: the passes, their twiddles and the digit reversal.
#include <cmath>
#include <map>

#include "../common/numbers.h"
#include "job.h"

namespace torchcep {
namespace {

Twiddle unit_root(int64_t step, int64_t steps) {
  const double angle = -2 * kPi * double(step) / double(steps);
  return {float(std::cos(angle)), float(std::sin(angle))};
}

// Empty where a factor above 5 remains.
std::vector<int> choose_radices(int points) {
  std::vector<int> radices;
  for (int radix : {5, 3}) {
    for (; points % radix == 0; points /= radix) radices.push_back(radix);
  }
  if (points & (points - 1)) return {};
  // A last pass of radix 4 can be joined with the step after it.
  for (; points >= 32 && points != 64; points /= 8) radices.push_back(8);
  for (; points > 8; points /= 4) radices.push_back(4);
  radices.push_back(points);
  return radices;
}

FftPlan plan_with(int points, const std::vector<int>& radices) {
  FftPlan plan{points, {}, std::vector<int>(points + 1), {}};
  int block = points;
  for (int radix : radices) {
    if (radix == 1) continue;
    Pass pass{radix, block / radix, {}};
    for (int offset = 0; offset < pass.stride; ++offset) {
      for (int leg = 1; leg < radix; ++leg) pass.twiddles.push_back(unit_root(offset * leg, block));
    }
    block = pass.stride;
    plan.passes.push_back(pass);
  }
  for (int frequency = 0; frequency < points; ++frequency) {
    int digits = frequency;
    for (const Pass& pass : plan.passes) {
      plan.place[frequency] += digits % pass.radix * pass.stride;
      digits /= pass.radix;
    }
  }
  for (int k = 0; k < points; ++k) plan.split.push_back(unit_root(k, 2 * points));
  return plan;
}

}  // namespace

std::optional<FftPlan> make_plan(int64_t n_fft) {
  if (n_fft < 2 || n_fft > kMaxFft || n_fft % 2) return std::nullopt;
  const std::vector<int> radices = choose_radices(int(n_fft / 2));
  if (radices.empty()) return std::nullopt;
  return plan_with(int(n_fft / 2), radices);
}

const FftPlan* find_plan(int64_t n_fft) {
  static std::map<int64_t, FftPlan> plans;
  if (auto known = plans.find(n_fft); known != plans.end()) return &known->second;
  std::optional<FftPlan> plan = make_plan(n_fft);
  return plan ? &plans.emplace(n_fft, std::move(*plan)).first->second : nullptr;
}

}  // namespace torchcep

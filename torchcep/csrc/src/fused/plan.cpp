// FFT plans: where the samples go, the passes and their twiddles, and where the bins come out.
#include <cmath>
#include <map>
#include <numeric>

#include "../common/numbers.h"
#include "job.h"

namespace torchcep {
namespace {

Twiddle unit_root(int64_t step, int64_t steps) {
  const double angle = -2 * kPi * double(step % steps) / double(steps);
  return {float(std::cos(angle)), float(std::sin(angle))};
}

// The radices here and in row_radices are those that fft.h has code for.
int column_radix(int n_fft) {
  for (int radix : {32, 25, 16, 9, 2}) {
    if (n_fft % radix == 0) return radix;
  }
  return 1;
}

// Empty where a factor above 7 remains. The last is as large as may be, since it alone stores no complex values.
std::vector<int> row_radices(int columns) {
  std::vector<int> radices;
  for (int radix : {16, 8, 7, 5, 4, 3, 2, 1}) {
    if (radices.empty() && columns % radix == 0) radices.push_back(radix), columns /= radix;
  }
  for (int radix : {8, 7, 5, 4, 3, 2}) {
    for (; columns % radix == 0; columns /= radix) radices.insert(radices.begin(), radix);
  }
  return columns == 1 ? radices : std::vector<int>{};
}

// A column's DFT leaves in some rows the conjugate, which is the mirrored frequency.
int frequency_of_row(int radix, int row) {
  const int factor = radix == 25 ? 5 : 3;
  const bool is_mirrored = radix % 2 ? row % factor > factor / 2 : row > 0 && row / (row & -row) % 4 == 3;
  return is_mirrored ? radix - row : row;
}

FftPlan plan_with(int n_fft, int radix, const std::vector<int>& radices) {
  FftPlan plan{radix, n_fft / radix, std::vector<int>(n_fft), {}, {}, {}, {}};
  const int columns = plan.columns;
  // Where the two sizes share no factor, another order of the samples makes every twiddle 1 (Good and Thomas).
  const bool is_coprime = radices.size() == 1 && std::gcd(radix, columns) == 1;
  for (int column = 0; column < columns; ++column) {
    for (int place = 0; place < radix; ++place) {
      const int sample = (place * columns + column * (is_coprime ? radix : 1)) % n_fft;
      plan.slots[sample] = (column * 2 * FftPlan::kRows + place) * FftPlan::kPlacesPerVector;
    }
  }
  // Each block holds the frequencies that leave one remainder, when divided by `period`.
  std::vector<int> remainders;
  for (int row = 0; row < plan.rows(); ++row) remainders.push_back(frequency_of_row(radix, row));
  int period = radix;
  for (int size : radices) {
    Pass pass{size, n_fft / period / size, {}};
    std::vector<int> finer;
    for (int remainder : remainders) {
      for (int leg = 0; leg < size; ++leg) {
        if (leg && !is_coprime) pass.twiddles.push_back(unit_root(int64_t(leg) * pass.stride * remainder, n_fft));
        int frequency = remainder + (is_coprime ? 0 : leg * period);
        while (is_coprime && frequency % size != leg) frequency += period;
        finer.push_back(frequency);
      }
    }
    plan.passes.push_back(std::move(pass));
    remainders = std::move(finer), period *= size;
  }
  plan.results.assign(n_fft / 2 + 1, {-1, 0});
  for (int index = 0; index < int(remainders.size()); ++index) {
    const int frequency = remainders[index], bin = std::min(frequency, n_fft - frequency);
    const int place = index / columns + index % columns * FftPlan::kRows;
    const bool is_repeat = plan.results[bin].place >= 0;
    plan.bins.push_back((is_repeat ? n_fft / 2 + 1 : bin) * FftPlan::kPlacesPerVector);
    if (is_repeat) {
      plan.repeats.push_back(place);
    } else {
      plan.results[bin] = {place, frequency == bin ? 1.f : -1.f};
    }
  }
  return plan;
}

}  // namespace

std::optional<FftPlan> make_plan(int64_t n_fft) {
  if (n_fft < 2 || n_fft > kMaxFft) return std::nullopt;
  const int radix = column_radix(int(n_fft));
  const std::vector<int> radices = row_radices(int(n_fft) / radix);
  if (radices.empty()) return std::nullopt;
  return plan_with(int(n_fft), radix, radices);
}

const FftPlan* find_plan(int64_t n_fft) {
  static std::map<int64_t, FftPlan> plans;
  if (auto known = plans.find(n_fft); known != plans.end()) return &known->second;
  std::optional<FftPlan> plan = make_plan(n_fft);
  return plan ? &plans.emplace(n_fft, std::move(*plan)).first->second : nullptr;
}

}  // namespace torchcep

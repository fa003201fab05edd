#include "../common/threads.h"
#include "polyphase.h"

namespace torchcep {
namespace {

// The filter's spectrum, from its impulse response at the higher rate. Lane 0 of `table` gets it.
void transform_response(const Polyphase& filter, const FftPlan& plan, const Kernel& kernel, float* table, float* bins) {
  const int64_t up = filter.up, stride = std::min(up, filter.down), size = plan.slots.size();
  std::fill(table, bins, 0.f);
  for (int64_t n = -((up - 1) / stride); n * stride <= (filter.taps - 1) * up; ++n) {
    const int64_t tap = (n * stride + up - 1) / up, slot = plan.slots[(n + size) % size] / FftPlan::kPlacesPerVector;
    table[slot * kernel.lanes] = filter.row(tap * up - n * stride)[tap];
  }
  kernel.transform(plan, false, table, bins);
}

FftPlan::Result mirrored(const FftPlan& plan, int64_t frequency) {
  const int64_t size = plan.slots.size(), bin = frequency % size;
  const FftPlan::Result result = plan.results[std::min(bin, size - bin)];
  return {result.place, 2 * bin > size ? -result.sign : result.sign};
}

}  // namespace

std::optional<Blocks> plan_blocks(const Polyphase& filter, const Kernel& kernel) {
  const int64_t up = filter.up, down = filter.down, overlap = (filter.taps + down - 1) / down;
  // With rates that far apart, what the filter passes above the higher Nyquist frequency is below float32's rounding.
  if (!filter.is_sharp || filter.phases != up || std::max(up, down) < 2 * std::min(up, down)) return std::nullopt;
  int64_t periods = 4;
  while (periods < 4 * overlap) periods *= 2;
  std::optional<FftPlan> of_inputs = make_plan(periods * down), of_outputs = make_plan(periods * up);
  if (!of_inputs || !of_outputs) return std::nullopt;

  Blocks blocks{
      std::move(*of_inputs), std::move(*of_outputs), (periods - overlap) * down, (periods - overlap) * up, {}};
  const FftPlan& longer = up < down ? blocks.of_inputs : blocks.of_outputs;
  const Scratch scratch(blocks.room() * kernel.lanes, 1);
  float* table = scratch.of(0);
  transform_response(filter, longer, kernel, table, table + 2 * FftPlan::kRows * longer.columns * kernel.lanes);
  for (int64_t bin = 0, size = blocks.longest(); 2 * bin <= size; ++bin) {
    // An inner bin also stands for its mirror image.
    const float weight = (bin == 0 || 2 * bin == size ? 1.f : 2.f) / size;
    const float* value = table + 2 * longer.results[bin].place * kernel.lanes;
    const Twiddle conjugate{value[0] * weight, -value[kernel.lanes] * longer.results[bin].sign * weight};
    blocks.terms.push_back({mirrored(blocks.of_inputs, bin), mirrored(blocks.of_outputs, bin), conjugate});
  }
  return blocks;
}

}  // namespace torchcep

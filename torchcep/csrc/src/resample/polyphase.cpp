#include "polyphase.h"

#include <cmath>
#include <numeric>

#include "../common/numbers.h"
#include "../common/pages.h"
#include "../common/threads.h"

namespace torchcep {

// Each segment of a tile gives `outputs`, and reads `read` samples. The next one begins `step` samples later.
struct Tiling {
  int64_t outputs, step, read;
};

}  // namespace torchcep

#define TORCHCEP_VECTOR_CODE "../resample/filtering.h"
#include "../common/instruction_sets.h"

namespace torchcep {
namespace {

// A tile's samples then stay in the second cache.
constexpr int64_t kSamplesPerSegment = 1400, kOutputsPerTask = 4096;

int64_t parts(int64_t count, int64_t size) { return (count + size - 1) / size; }

// Tiles that share `count` outputs evenly. Nothing where the phases are interpolated, or most lanes would be empty.
std::optional<Tiling> tiling_for(const Polyphase& filter, int64_t count, int64_t segments) {
  const int64_t unit = std::lcm(filter.up, Polyphase::kGroup), samples = unit / filter.up * filter.down;
  if (filter.phases != filter.up || 2 * count < segments * unit) return std::nullopt;
  const int64_t units = parts(count, segments * unit);
  const int64_t each = parts(units, parts(units, std::max<int64_t>(kSamplesPerSegment / std::max(samples, unit), 1)));
  return Tiling{each * unit, each * samples, 4 * parts(each * samples + filter.taps + 1, 4)};
}

}  // namespace

Polyphase::Polyphase(const FilterShape& shape, const float* table)
    : FilterShape(shape), margin_(16 * parts((kGroup - 1) * down, 16 * up)) {
  rows_.resize((phases + 1) * (margin_ + width()) + margin_);
  for (int64_t phase = 0; phase <= phases; ++phase) {
    std::copy_n(table + phase * taps, taps, rows_.begin() + (row(phase) - rows_.data()));
  }
}

Polyphase usual_filter(int64_t rate, int64_t new_rate) {
  constexpr double kCutoff = 0.9567, kHalfWidth = 64;
  const int64_t common = std::gcd(rate, new_rate), up = new_rate / common, down = rate / common;
  const double scale = std::min(1.0, double(up) / down);
  const int64_t reach = std::ceil(kHalfWidth / scale);
  const int64_t phases = std::max(up, down) <= 2048 ? up : int64_t(std::ceil(512 * scale));
  std::vector<float> table;
  for (int64_t phase = 0; phase <= phases; ++phase) {
    for (int64_t k = 1 - reach; k <= reach; ++k) {
      const double time = scale * (k - double(phase) / phases), u = std::min(std::abs(time) / kHalfWidth, 1.0);
      const double sinc = time == 0 ? kCutoff : std::sin(kPi * kCutoff * time) / (kPi * time);
      table.push_back(scale * sinc * std::pow(1 - std::pow(u, 7.12), 1.785) * std::exp(-2.864 * u * u));
    }
  }
  return {{up, down, 2 * reach, reach - 1, phases, true}, table.data()};
}

void resample_stretch(const Polyphase& filter, const Stretch& stretch, float* spare, const Kernel& kernel) {
  TORCHCEP_BUILD_FOR(kernel, filter_by_taps)(filter, stretch, spare);
}

void resample(const Polyphase& filter, const ResampledBatch& in, const Kernel& kernel, int threads) {
  const Stretch& whole = in.first;
  const int64_t segments = 2 * kernel.lanes;
  const bool fills_blocks = filter.blocks && whole.start == 0 && whole.count >= kernel.lanes * filter.blocks->outputs;
  const Blocks* blocks = fills_blocks ? &*filter.blocks : nullptr;
  const std::optional<Tiling> tiling = tiling_for(filter, whole.count, segments);
  const int64_t size = blocks ? kernel.lanes * blocks->outputs : tiling ? segments * tiling->outputs : kOutputsPerTask;
  const int64_t per_item = parts(whole.count, size);
  threads = useful_threads(threads, in.batch * per_item, in.batch * whole.count * parts(filter.taps, 32));
  const int64_t direct_room = tiling ? size + 2 * segments * tiling->read : filter.width();
  const Scratch scratch(blocks ? kernel.lanes * blocks->room() : direct_room, threads);
  prefer_huge_pages(whole.out, in.batch * whole.count);
  parallel_for(threads, in.batch * per_item, [&](int64_t task, int worker) {
    const int64_t item = task / per_item, first = task % per_item * size, room = std::min(size, whole.count - first);
    const Stretch piece{whole.samples + item * in.row_stride,
                        in.lengths ? std::clamp<int64_t>(in.lengths[item], 0, whole.length) : whole.length,
                        whole.start + first * filter.down,
                        in.counts ? std::clamp(in.counts[item], first, first + room) - first : room,
                        whole.out + item * whole.count + first};
    if (blocks && piece.count > blocks->outputs) {
      TORCHCEP_BUILD_FOR(kernel, filter_by_blocks)(filter, piece, kernel, scratch.of(worker));
    } else if (blocks || !tiling) {
      resample_stretch(filter, piece, scratch.of(worker), kernel);
    } else if (piece.count > 0) {
      TORCHCEP_BUILD_FOR(kernel, filter_by_periods)(filter, piece, *tiling, scratch.of(worker));
    }
    std::fill(piece.out + piece.count, piece.out + room, 0.f);
  });
}

ResamplingStream::ResamplingStream(const Polyphase& filter, int64_t most, const Kernel& kernel)
    : filter_(filter),
      kernel_(kernel),
      held_(filter.taps + most),
      spare_(filter.width()),
      out_(filter.outputs_of(filter.taps + most) + 1) {}

int64_t ResamplingStream::new_outputs(int64_t count, bool is_last) const {
  return filter_.outputs_of(pushed_ + count - (is_last ? 0 : filter_.lookahead())) - given_;
}

// The held samples are the last `taps` before the chunk, or zeros before the signal's start.
const float* ResamplingStream::advance(int64_t count, bool is_last) {
  const int64_t taps = filter_.taps, start = given_ * filter_.down - (pushed_ - taps) * filter_.up;
  const int64_t outputs = new_outputs(count, is_last);
  resample_stretch(filter_, {held_.data(), taps + count, start, outputs, out_.data()}, spare_.data(), kernel_);
  std::memmove(held_.data(), held_.data() + count, taps * sizeof(float));
  pushed_ += count, given_ += outputs;
  return out_.data();
}

void ResamplingStream::reset() {
  std::fill(held_.begin(), held_.end(), 0.f);
  pushed_ = given_ = 0;
}

}  // namespace torchcep

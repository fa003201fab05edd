#include "temporal.h"

#include "pages.h"
#include "threads.h"

namespace torchcep {

typedef float Quad __attribute__((vector_size(16)));

void track_envelope(const Sequences& in, const float* start, const float* rules, float* out, int threads) {
  prefer_huge_pages(out, in.rows() * in.frames);
  // Four rows a vector: the choice becomes a mask, where a branch would be mispredicted.
  const int64_t groups = (in.rows() + 3) / 4, frames = in.frames;
  parallel_for(useful_threads(threads, groups, in.rows() * frames), groups, [&](int64_t group, int) {
    const float* from[4];
    float* to[4];
    Quad y{}, rule[kRuleFields] = {};
    for (int lane = 0; lane < 4; ++lane) {
      const int64_t row = std::min(4 * group + lane, in.rows() - 1);
      from[lane] = in.values + row * frames;
      to[lane] = out + row * frames;
      y[lane] = start[row];
      for (int i = 0; i < kRuleFields; ++i) rule[i][lane] = rules[row % in.channels * kRuleFields + i];
    }
    for (int64_t t = 0; t < frames; ++t) {
      const Quad x{from[0][t], from[1][t], from[2][t], from[3][t]};
      y = x > rule[kGate] * y ? rule[kKeepRising] * y + rule[kTakeRising] * x
                              : rule[kKeepFalling] * y + rule[kTakeFalling] * x;
      for (int lane = 0; lane < 4; ++lane) to[lane][t] = y[lane];
    }
  });
}

}  // namespace torchcep

// Builds the tile code for each instruction set, and lists those that this processor has.
// Targets are set by pragma, after the standard headers, so no shared inline function gets wider instructions.
#include <cstring>

#include "job.h"

#ifdef __x86_64__
#include <immintrin.h>
#endif

namespace torchcep {

// Tests build this one with 16 lanes too, to run the widest layout on any processor.
#ifndef TORCHCEP_BASELINE_LANES
#define TORCHCEP_BASELINE_LANES 4
#endif

namespace baseline {
#define TORCHCEP_LANES TORCHCEP_BASELINE_LANES
#include "tile.h"
#undef TORCHCEP_LANES
#undef TORCHCEP_GROUPS
}  // namespace baseline

#ifdef __x86_64__
#define TORCHCEP_X86
#define TORCHCEP_PRAGMA(text) _Pragma(#text)
#ifdef __clang__
#define TORCHCEP_BEGIN_TARGET(features) \
  TORCHCEP_PRAGMA(clang attribute push(__attribute__((target(features))), apply_to = function))
#define TORCHCEP_END_TARGET TORCHCEP_PRAGMA(clang attribute pop)
#else
#define TORCHCEP_BEGIN_TARGET(features) TORCHCEP_PRAGMA(GCC push_options) TORCHCEP_PRAGMA(GCC target(features))
#define TORCHCEP_END_TARGET TORCHCEP_PRAGMA(GCC pop_options)
#endif

TORCHCEP_BEGIN_TARGET("avx2,fma")
namespace avx2 {
#define TORCHCEP_LANES 8
#include "tile.h"
#undef TORCHCEP_LANES
#undef TORCHCEP_GROUPS
}  // namespace avx2
TORCHCEP_END_TARGET

TORCHCEP_BEGIN_TARGET("avx2,fma,avx512f,avx512dq,avx512vl")
namespace avx512 {
#define TORCHCEP_LANES 16
#include "tile.h"
}  // namespace avx512
TORCHCEP_END_TARGET
#endif

static std::vector<Kernel> find_kernels() {
  std::vector<Kernel> found;
#ifdef __x86_64__
  const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (has_avx2 && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl")) {
    found.push_back({"avx512", avx512::kLanes, avx512::forward_run, avx512::backward_run});
  }
  if (has_avx2) found.push_back({"avx2", avx2::kLanes, avx2::forward_run, avx2::backward_run});
  const char* name = "sse2";
#elif defined(__aarch64__)
  const char* name = "neon";
#else
  const char* name = "generic";
#endif
  found.push_back({name, baseline::kLanes, baseline::forward_run, baseline::backward_run});
  return found;
}

const std::vector<Kernel>& kernels() {
  static const std::vector<Kernel> found = find_kernels();
  return found;
}

}  // namespace torchcep

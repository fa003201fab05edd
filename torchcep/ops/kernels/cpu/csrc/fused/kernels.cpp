// Builds the tile code for each instruction set, and lists those that this processor has.
#include "job.h"

#define TORCHCEP_VECTOR_CODE "../fused/tile.h"
#include "../common/instruction_sets.h"

namespace torchcep {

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

// Builds the passes for each instruction set.
#include "degradation.h"

#include <cmath>
#include <deque>
#include <vector>

#include "../../src/common/pages.h"
#include "../../src/common/threads.h"

#define TORCHCEP_VECTOR_CODE "../../extension/degrade/passes.h"
#include "../../src/common/instruction_sets.h"

namespace torchcep::degrade {

Passes passes_for([[maybe_unused]] const Kernel& kernel) {
#ifdef __x86_64__
  if (!std::strcmp(kernel.name, "avx512")) return {avx512::degradation::forward, avx512::degradation::backward};
  if (!std::strcmp(kernel.name, "avx2")) return {avx2::degradation::forward, avx2::degradation::backward};
#endif
  return {baseline::degradation::forward, baseline::degradation::backward};
}

}  // namespace torchcep::degrade

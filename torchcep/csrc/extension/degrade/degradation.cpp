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

Passes passes_for(const Kernel& kernel) {
  return {TORCHCEP_BUILD_FOR(kernel, degradation::forward), TORCHCEP_BUILD_FOR(kernel, degradation::backward)};
}

}  // namespace torchcep::degrade

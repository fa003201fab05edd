// Builds the steps for each instruction set.
#include "../ranking.h"
#include "call.h"

#define TORCHCEP_VECTOR_CODE "tail/steps.h"
#include "../instruction_sets.h"

namespace torchcep::tail {

const StepCode* steps_for([[maybe_unused]] const Kernel& kernel) {
#ifdef __x86_64__
  if (!std::strcmp(kernel.name, "avx512")) return avx512::steps::kCode;
  if (!std::strcmp(kernel.name, "avx2")) return avx2::steps::kCode;
#endif
  return baseline::steps::kCode;
}

}  // namespace torchcep::tail

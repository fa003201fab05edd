// Builds the nodes' code for each instruction set.
#include "call.h"
#include "ranking.h"

#define TORCHCEP_VECTOR_CODE "../tail/nodes.h"
#include "../common/instruction_sets.h"

namespace torchcep::tail {

const NodeCode* node_code([[maybe_unused]] const Kernel& kernel) {
#ifdef __x86_64__
  if (!std::strcmp(kernel.name, "avx512")) return avx512::nodes::kCode;
  if (!std::strcmp(kernel.name, "avx2")) return avx2::nodes::kCode;
#endif
  return baseline::nodes::kCode;
}

}  // namespace torchcep::tail

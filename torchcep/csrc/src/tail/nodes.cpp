// Builds the nodes' code for each instruction set.
#include "call.h"
#include "ranking.h"

#define TORCHCEP_VECTOR_CODE "../tail/nodes.h"
#include "../common/instruction_sets.h"

namespace torchcep::tail {

const NodeCode* node_code(const Kernel& kernel) { return TORCHCEP_BUILD_FOR(kernel, nodes::kCode); }

}  // namespace torchcep::tail

// Stands in for tail/nodes.cpp, whose three builds take a minute under the sanitizers.
#include <cstring>

#include "tail/call.h"
#include "tail/ranking.h"

// clang-format off
namespace torchcep::portable {
#define TORCHCEP_LANES 4
#include "common/vector.h"
#include "tail/nodes.h"
}  // namespace torchcep::portable
// clang-format on

const torchcep::tail::NodeCode* torchcep::tail::node_code(const Kernel&) { return portable::nodes::kCode; }

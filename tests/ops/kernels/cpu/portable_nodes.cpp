// Stands in for tail/steps.cpp, whose three builds take a minute under the sanitizers.
#include <cstring>

#include "tail/ranking.h"
#include "tail/call.h"

// clang-format off
namespace torchcep::portable {
#define TORCHCEP_LANES 4
#include "common/vector.h"
#include "tail/nodes.h"
}  // namespace torchcep::portable
// clang-format on

const torchcep::tail::StepCode* torchcep::tail::steps_for(const Kernel&) { return portable::steps::kCode; }

// The code of every kind of node. Included once per instruction set, inside a namespace.
namespace nodes {
using namespace tail;

// clang-format off
#include "../common/compression.h"
#include "moving.h"
#include "framewise.h"
#include "affine.h"
#include "filters.h"
#include "patterns.h"
#include "stacking.h"
#include "moments.h"
#include "range.h"
#include "sliding.h"
#include "sorting.h"
#include "ranks.h"
#include "gain_control.h"
#include "suppression.h"
// clang-format on

constexpr NodeCode kCode[] = {
    {kInput, input_forward, input_backward, nullptr},
    {kOutput, output_forward, output_backward, normalize_result},
    {kJoin, join_forward, join_backward, nullptr},
    {kLogOf, log_forward, log_backward, nullptr},
    {kRootOfLog, root_forward, root_backward, nullptr},
    {kMatrix, matrix_forward, matrix_backward, nullptr},
    {kProduct, product_forward, product_backward, nullptr},
    {kFilter, filter_forward, filter_backward, nullptr},
    {kMediumPower, medium_power_forward, medium_power_backward, nullptr},
    {kNormalize, normalize_forward, normalize_backward, normalize_survey},
    {kOverMean, over_mean_forward, over_mean_backward, over_mean_survey},
    {kRanks, ranks_forward, ranks_backward, ranks_survey},
    {kSlidingNormalize, sliding_normalize_forward, sliding_normalize_backward, nullptr},
    {kPcen, pcen_forward, pcen_backward, nullptr},
    {kRunningPower, running_power_forward, running_power_backward, nullptr},
    {kSpeechShare, speech_share_forward, speech_share_backward, nullptr},
    {kSubtract, subtract_forward, subtract_backward, nullptr},
    {kDivide, divide_forward, divide_backward, nullptr},
    {kRescale, rescale_forward, rescale_backward, nullptr},
    {kStack, stack_forward, stack_backward, nullptr},
    {kLimitRange, limit_range_forward, limit_range_backward, limit_range_survey},
    {kPatterns, patterns_forward, patterns_backward, nullptr},
};
static_assert(lists_every_kind(kCode));

}  // namespace nodes

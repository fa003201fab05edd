// Every step, by its kind. Included once per instruction set, inside a namespace.
namespace steps {
using namespace tail;

// clang-format off
#include "../compression.h"
#include "moving.h"
#include "framewise.h"
#include "filters.h"
#include "moments.h"
#include "sliding.h"
#include "sorting.h"
#include "ranks.h"
#include "gain_control.h"
#include "suppression.h"
// clang-format on

constexpr StepCode kCode[kKinds] = {{input_forward, input_backward, nullptr},
                                    {output_forward, output_backward, normalize_result},
                                    {join_forward, join_backward, nullptr},
                                    {log_forward, log_backward, nullptr},
                                    {root_forward, root_backward, nullptr},
                                    {matrix_forward, matrix_backward, nullptr},
                                    {product_forward, product_backward, nullptr},
                                    {filter_forward, filter_backward, nullptr},
                                    {medium_power_forward, medium_power_backward, nullptr},
                                    {normalize_forward, normalize_backward, normalize_survey},
                                    {over_mean_forward, over_mean_backward, over_mean_survey},
                                    {ranks_forward, ranks_backward, ranks_survey},
                                    {sliding_normalize_forward, sliding_normalize_backward, nullptr},
                                    {pcen_forward, pcen_backward, nullptr},
                                    {running_power_forward, running_power_backward, nullptr},
                                    {speech_share_forward, speech_share_backward, nullptr}};

}  // namespace steps

// A front-end's tail as a graph of small nodes. kernels/cpu/graph.py builds it, by the names given here.
#pragma once

#include <cstdint>
#include <vector>

#include "../common/sequences.h"
#include "../fused/job.h"

namespace torchcep::tail {

enum Kind {
  kInput,
  kOutput,
  kJoin,
  kLogOf,
  kRootOfLog,
  kMatrix,
  kProduct,
  kFilter,
  kMediumPower,
  kNormalize,
  kOverMean,
  kRanks,
  kSlidingNormalize,
  kPcen,
  kRunningPower,
  kSpeechShare,
  kSubtract,
  kDivide,
  kRescale,
  kStack,
  kLimitRange,
  kPatterns,
  kKinds
};

// As Spread in reference/moments.py.
struct Spread {
  int64_t divides, correction;
  double variance_epsilon, std_epsilon, least_variance;
};

// Some channels of an earlier node. Only a join takes less than all of them.
struct Slice {
  int64_t node, first, size;
};

struct Traits;

struct Node {
  int kind;
  int64_t width;  // its channels
  std::vector<Slice> sources;

  int64_t table = 0;          // the number of its first table
  int64_t is_shared = false;  // whether that table has one value for all channels, and not one for each
  int64_t row = 0;            // a filter's row of that table; an output's first channel of the result
  // Frame t reads its source from frame t * stride - before to t * stride + after.
  int64_t before = 0, after = 0, stride = 1;
  int64_t window = 1, start_frame = 0, compression = kNone;
  int64_t pooled = false, zeros = false, by_channel = false;
  int64_t normalizes = false;  // an output normalises its rows within the result, so that no node has to hold them
  int64_t from_first_frame = false;  // PCEN's smoothed energy begins at the first frame's, and not at 1
  float floor = 0, epsilon = 0, scale = 1, shift = 0, depth = 0;
  float start = -1;  // of a running power; below zero, it is the first frame's
  Spread spread{};

  const Traits& traits() const;
  bool has(unsigned flag) const;
  int64_t table_size() const { return is_shared ? 1 : width; }
};

// Calls visit(name, field) for each of a node's settings.
template <class Visit>
void for_each_setting(Node& node, const Visit& visit) {
  visit("table", node.table), visit("is_shared", node.is_shared), visit("row", node.row);
  visit("before", node.before), visit("after", node.after), visit("stride", node.stride);
  visit("window", node.window), visit("start_frame", node.start_frame), visit("compression", node.compression);
  visit("pooled", node.pooled), visit("zeros", node.zeros), visit("by_channel", node.by_channel);
  visit("from_first_frame", node.from_first_frame);
  visit("normalizes", node.normalizes), visit("floor", node.floor), visit("epsilon", node.epsilon);
  visit("scale", node.scale), visit("shift", node.shift), visit("depth", node.depth), visit("start", node.start);
  visit("divides", node.spread.divides), visit("correction", node.spread.correction);
  visit("variance_epsilon", node.spread.variance_epsilon), visit("std_epsilon", node.spread.std_epsilon);
  visit("least_variance", node.spread.least_variance);
}

// Rows are padded for the widest vectors, so that a stream's state suits any processor. The padding may hold anything.
inline int64_t padded(int64_t channels) { return (channels + 15) / 16 * 16; }

// Up to this many frames are ranked by a sorting network, and more by a radix sort, which takes linear time.
constexpr int64_t kMostFramesInLanes = 4096;

// As in reference/patterns.py.
constexpr int kTimeFilters = 3, kPatternCount = 8, kPatternWidth = 7;

// The floats of working memory that a node needs, for an item of so many frames.
using StateSize = int64_t (*)(const Node&, int64_t frames);

template <int kRows>
int64_t rows_of_state(const Node& node, int64_t) {
  return kRows * padded(node.width);
}

inline int64_t state_of_ranks(const Node& node, int64_t frames) {
  const int64_t ranked = frames * (node.pooled ? node.width : 1);
  return 5 * padded(node.width) + 6 * padded(ranked) + 32 * padded(std::min(frames, kMostFramesInLanes));
}

inline int64_t state_of_window(const Node& node, int64_t) { return 4 * padded(node.width) * (node.window + 1); }

enum Flag : unsigned {
  kNoFlags = 0,
  kWholeItem = 1,       // its survey reads the whole item before any frame is final
  kSurveyWrites = 2,    // its survey writes its result, which must then be held whole
  kResizes = 4,         // its width may differ from its source's
  kNeighbors = 8,       // it may have `before`, `after` and `stride`
  kLearns = 16,         // backward gives the gradients of its tables
  kSavesSources = 32,   // backward reads its sources
  kSavesResult = 64,    // backward reads its result, or the rows that it keeps beside that
  kSurveysInput = 128,  // if its source is the input, its survey reads the caller's rows, so that they are not held
};

constexpr int kAnyNumber = -1;

// All that the checks and the schedules know of a kind of node.
struct Traits {
  Kind kind;
  const char* name;
  int n_sources, n_tables;
  int kept_rows;  // beside each frame's result, for the next frame or for backward
  StateSize state_size;
  unsigned flags;
};

// clang-format off
constexpr Traits kTraits[] = {
  // kind             name                sources     tables kept  state             flags
  {kInput,            "Input",            0,          0,     0,    rows_of_state<0>, kNoFlags},
  {kOutput,           "Output",           1,          0,     0,    rows_of_state<0>, kNoFlags},
  {kJoin,             "Join",             kAnyNumber, 0,     0,    rows_of_state<0>, kResizes},
  {kLogOf,            "Log",              1,          0,     0,    rows_of_state<0>, kSavesSources},
  {kRootOfLog,        "RootOfLog",        1,          1,     0,    rows_of_state<0>, kLearns | kSavesSources},
  {kMatrix,           "Matrix",           1,          1,     0,    rows_of_state<0>, kResizes},
  {kProduct,          "Product",          2,          0,     0,    rows_of_state<0>, kSavesSources},
  {kFilter,           "Filter",           1,          1,     0,    rows_of_state<0>, kNeighbors},
  {kMediumPower,      "MediumPower",      1,          0,     0,    rows_of_state<0>, kNeighbors},
  {kNormalize,        "Normalize",        1,          0,     0,    rows_of_state<6>, kWholeItem | kSavesSources},
  {kOverMean,         "OverMean",         1,          0,     0,    rows_of_state<6>, kWholeItem | kSavesResult},
  {kRanks,            "Ranks",            1,          0,     0,    state_of_ranks,   kWholeItem | kSurveyWrites | kSavesSources},
  {kSlidingNormalize, "SlidingNormalize", 1,          0,     3,    state_of_window,  kSavesSources | kSavesResult},
  {kPcen,             "Pcen",             1,          4,     1,    rows_of_state<0>, kLearns | kSavesSources | kSavesResult},
  {kRunningPower,     "RunningPower",     1,          1,     1,    rows_of_state<0>, kSavesResult},
  {kSpeechShare,      "SpeechShare",      1,          0,     3,    rows_of_state<0>, kSavesSources | kSavesResult},
  {kSubtract,         "Subtract",         1,          1,     0,    rows_of_state<0>, kNoFlags},
  {kDivide,           "Divide",           1,          1,     0,    rows_of_state<0>, kNoFlags},
  {kRescale,          "Rescale",          1,          0,     0,    rows_of_state<0>, kNoFlags},
  {kStack,            "Stack",            1,          0,     0,    rows_of_state<0>, kResizes | kNeighbors},
  {kLimitRange,       "LimitRange",       1,          0,     0,    rows_of_state<1>, kWholeItem | kSurveysInput | kSavesSources},
  {kPatterns,         "Patterns",         1,          1,     0,    rows_of_state<0>, kResizes | kSavesSources},
};
// clang-format on

// Whether a table has a row for each kind, in the order of the kinds.
template <class Row, size_t kCount>
constexpr bool lists_every_kind(const Row (&rows)[kCount]) {
  for (size_t kind = 0; kind < kCount; ++kind) {
    if (rows[kind].kind != Kind(kind)) return false;
  }
  return kCount == kKinds;
}

static_assert(lists_every_kind(kTraits));

inline const Traits& Node::traits() const { return kTraits[kind]; }

inline bool Node::has(unsigned flag) const { return traits().flags & flag; }

// The input comes first, and each node after its sources.
using Graph = std::vector<Node>;

// Whether it can run without leaving its arrays, given tables of the right sizes.
bool is_sound(const Graph& graph, int64_t n_tables);

// The floats that a node of a sound graph reads from each of its tables.
int64_t floats_per_table(const Node& node);

bool can_stream(const Graph& graph);

// Ranks are counted in 32 bits.
bool is_too_long_to_rank(const Graph& graph, int64_t frames);

int64_t output_channels(const Graph& graph);

// For each node, the input's frames for each of its own: the product of the strides that lead to it.
std::vector<int64_t> periods_of(const Graph& graph);

// The frames that a node of this period makes of so many input frames.
inline int64_t frames_at(int64_t period, int64_t input_frames) {
  return input_frames <= 0 ? 0 : period == 1 ? input_frames : (input_frames - 1) / period + 1;
}

}  // namespace torchcep::tail

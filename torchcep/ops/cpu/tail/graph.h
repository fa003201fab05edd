// A front-end's tail as a graph of small steps. It is made by cpu_operations/graph.py, whose names and numbers match.
#pragma once

#include <cstdint>
#include <vector>

#include "../job.h"
#include "../temporal.h"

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
  kKinds
};

// As Spread in ops/moments.py.
struct Spread {
  int divides;
  int64_t correction;
  double variance_epsilon, std_epsilon, least_variance;
};

// Some channels of an earlier node. Only a join takes less than all of them.
struct Piece {
  int64_t node, first, size;
};

struct Node {
  int kind;
  int64_t width;  // its channels
  std::vector<Piece> sources;
  int64_t table = 0;  // the number of its first table
  int64_t first = 0;  // a filter's row of that table; an output's channel of the result; a recursion's first frame
  int64_t reach = 0;  // the frames that a filter or a medium power reads each way
  int64_t window = 1, n_exponents = 0;
  int compression = kNone, pooled = 0;
  int normalizes = 0;  // whether an output then normalises its rows of the result, which spares holding them
  float floor = 0, epsilon = 0, scale = 1;
  float start = -1;  // of a running power; below zero, it is the first frame's
  Spread spread{};

  bool needs_whole_item() const { return kind == kNormalize || kind == kOverMean || kind == kRanks; }

  int64_t n_learned() const { return kind == kPcen ? 4 * width : n_exponents; }
};

// The input comes first, and each node after its sources.
using Graph = std::vector<Node>;

// Whether the steps can run it without leaving their arrays, given tables of the right sizes.
bool is_sound(const Graph& graph, int64_t n_tables);

int64_t output_channels(const Graph& graph);

}  // namespace torchcep::tail

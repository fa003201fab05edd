#include "graph.h"

namespace torchcep::tail {
namespace {

// Delays are counted in input frames, and an item is swept past its end by the longest.
constexpr int64_t kLongestPeriod = 1 << 24;

bool has_sound_settings(const Node& node, int64_t n_tables) {
  if (node.width < 1 || node.window < 1 || node.row < 0 || node.start_frame < 0) return false;
  if (node.before < 0 || node.after < 0 || node.stride < 1 || node.stride > kLongestPeriod) return false;
  if (!node.has(kNeighbors) && (node.before || node.after)) return false;
  if ((node.kind != kStack && node.stride != 1) || (node.kind != kOutput && node.normalizes)) return false;
  if (node.kind == kPcen && node.is_shared) return false;
  return node.table >= 0 && node.table + node.traits().n_tables <= n_tables;
}

bool has_width_of_patterns(const Node& node, int64_t n_in) {
  const int64_t n_bands = n_in / kTimeFilters, n_groups = n_bands < 2 ? 1 : (n_bands - 2) / node.window + 2;
  return n_in % kTimeFilters == 0 && node.width == kPatternCount * n_groups;
}

bool has_sound_sources(const Graph& graph, int64_t index) {
  const Node& node = graph[index];
  int64_t joined = 0;
  for (const Slice& slice : node.sources) {
    if (slice.node < 0 || slice.node >= index || graph[slice.node].kind == kOutput) return false;
    const int64_t available = graph[slice.node].width;
    if (slice.first < 0 || slice.size < 1 || slice.first + slice.size > available) return false;
    if ((node.kind != kJoin && slice.size != available) || (!node.has(kResizes) && available != node.width)) {
      return false;
    }
    joined += slice.size;
  }
  if (node.kind == kStack && node.width != joined * (node.before + 1 + node.after)) return false;
  if (node.kind == kPatterns && !has_width_of_patterns(node, joined)) return false;
  return node.kind == kJoin ? joined == node.width : int(node.sources.size()) == node.traits().n_sources;
}

// Frames can be joined, or written side by side, only at one frame rate.
bool has_sound_periods(const Graph& graph) {
  const std::vector<int64_t> periods = periods_of(graph);
  for (size_t index = 0; index < graph.size(); ++index) {
    const Node& node = graph[index];
    if (periods[index] > kLongestPeriod || (node.kind == kOutput && periods[index] != periods.back())) return false;
    for (const Slice& slice : node.sources) {
      if (periods[slice.node] * node.stride != periods[index]) return false;
    }
  }
  return true;
}

}  // namespace

bool is_sound(const Graph& graph, int64_t n_tables) {
  int64_t written = 0;
  for (int64_t index = 0; index < int64_t(graph.size()); ++index) {
    const Node& node = graph[index];
    if (node.kind < 0 || node.kind >= kKinds || (node.kind == kInput) != (index == 0)) return false;
    if (!has_sound_settings(node, n_tables) || !has_sound_sources(graph, index)) return false;
    if (node.kind == kOutput && node.row != written) return false;
    if (node.kind == kOutput) written += node.width;
  }
  return written > 0 && graph.back().kind == kOutput && has_sound_periods(graph);
}

int64_t floats_per_table(const Node& node) {
  if (node.kind == kMatrix) return node.width * node.sources[0].size;
  if (node.kind == kFilter) return (node.row + 1) * (node.before + 1 + node.after);
  if (node.kind == kPatterns) return kPatternWidth * kTimeFilters * kPatternCount;
  if (node.kind == kRunningPower) return 1;
  return node.table_size();
}

bool can_stream(const Graph& graph) {
  return std::none_of(graph.begin(), graph.end(),
                      [](const Node& node) { return node.has(kWholeItem) || node.normalizes; });
}

bool is_too_long_to_rank(const Graph& graph, int64_t frames) {
  return std::any_of(graph.begin(), graph.end(), [&](const Node& node) {
    return node.kind == kRanks && frames * padded(node.width) > INT32_MAX / 2;
  });
}

int64_t output_channels(const Graph& graph) {
  int64_t channels = 0;
  for (const Node& node : graph) channels += node.kind == kOutput ? node.width : 0;
  return channels;
}

std::vector<int64_t> periods_of(const Graph& graph) {
  std::vector<int64_t> periods(graph.size(), 1);
  for (size_t index = 1; index < graph.size(); ++index) {
    // The cap keeps the product from overflowing before is_sound refuses it.
    periods[index] = std::min(periods[graph[index].sources[0].node] * graph[index].stride, kLongestPeriod + 1);
  }
  return periods;
}

}  // namespace torchcep::tail

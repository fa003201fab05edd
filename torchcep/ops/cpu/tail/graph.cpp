#include "graph.h"

namespace torchcep::tail {
namespace {

int64_t tables_of(const Node& node) {
  if (node.kind == kPcen) return 4;
  return node.kind == kMatrix || node.kind == kFilter || node.kind == kRunningPower || node.n_exponents;
}

bool has_sound_sources(const Graph& graph, int64_t place) {
  const Node& node = graph[place];
  int64_t joined = 0;
  for (const Piece& piece : node.sources) {
    if (piece.node < 0 || piece.node >= place || graph[piece.node].kind == kOutput) return false;
    const int64_t available = graph[piece.node].width;
    if (piece.first < 0 || piece.size < 1 || piece.first + piece.size > available) return false;
    if (node.kind != kJoin && (piece.size != available || (node.kind != kMatrix && available != node.width))) {
      return false;
    }
    joined += piece.size;
  }
  if (node.kind == kJoin) return joined == node.width;
  return node.sources.size() == (node.kind == kInput ? 0u : node.kind == kProduct ? 2u : 1u);
}

}  // namespace

bool is_sound(const Graph& graph, int64_t n_tables) {
  int64_t written = 0;
  for (int64_t place = 0; place < int64_t(graph.size()); ++place) {
    const Node& node = graph[place];
    const bool is_root = node.kind == kRootOfLog;
    if (node.kind < 0 || node.kind >= kKinds || (node.kind == kInput) != (place == 0)) return false;
    if (node.width < 1 || node.window < 1 || node.reach < 0 || node.first < 0) return false;
    if (is_root ? node.n_exponents != 1 && node.n_exponents != node.width : node.n_exponents != 0) return false;
    if (node.table < 0 || node.table + tables_of(node) > n_tables || !has_sound_sources(graph, place)) return false;
    if (node.kind == kOutput ? node.first != written : node.normalizes) return false;
    if (node.kind == kOutput) written += node.width;
  }
  return written > 0;
}

int64_t output_channels(const Graph& graph) {
  int64_t channels = 0;
  for (const Node& node : graph) channels += node.kind == kOutput ? node.width : 0;
  return channels;
}

}  // namespace torchcep::tail

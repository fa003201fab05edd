// Runs random graphs, streams and filterbanks under the sanitizers and emulators of kernel_check.cpp.
// test_operations.py holds their values to the reference. Here each way of running a graph must agree with another,
// which also shows a node that strays into its neighbour's part of the scratch memory, where a sanitizer would not see
// it.
#include <cmath>

#include "offsets/offsets.h"
#include "random_values.h"
#include "stream/stream.h"
#include "tail/batch.h"

using namespace torchcep;
using namespace torchcep::tail;

namespace {

struct Example {
  Graph graph;
  std::vector<Floats> tables;
  int64_t n_learned = 0;

  std::vector<const float*> addresses() const {
    std::vector<const float*> found;
    for (const Floats& table : tables) found.push_back(table.data());
    return found;
  }

  Slice whole(int64_t node) const { return {node, 0, graph[node].width}; }

  // Some node with the frame rate of the last, so that the two can be joined.
  Slice any_source() const {
    const std::vector<int64_t> periods = periods_of(graph);
    int64_t node = between(0, graph.size() - 1);
    while (periods[node] != periods.back()) ++node;
    return whole(node);
  }

  void add_node(int kind) {
    Slice source = any_source();
    if (kind == kPatterns) {
      // It needs the same bands several times over.
      source.size = std::min<int64_t>(source.size, 9);
      graph.push_back({kJoin, kTimeFilters * source.size, std::vector<Slice>(kTimeFilters, source)});
      source = whole(graph.size() - 1);
    }
    Node node{kind, source.size, {source}, int64_t(tables.size())};
    node.floor = node.epsilon = 0.1f, node.spread = {between(0, 1), between(0, 1), 0.5, 0.25, 0};
    node.scale = 0.75f, node.shift = node.depth = 0.5f, node.start = between(-1, 1);
    node.compression = between(kRoot, kBoxCox), node.start_frame = between(0, 2), node.window = between(1, 30);
    node.pooled = node.has(kWholeItem) && between(0, 1), node.is_shared = kind != kPcen && between(0, 1);
    if (node.has(kNeighbors))
      node.before = between(0, kind == kStack ? 2 : 11), node.after = between(0, kind == kStack ? 2 : 11);
    int64_t table_size = node.table_size();
    if (kind == kJoin) {
      const Slice other = any_source();
      const int64_t first = between(0, other.size - 1);
      node.sources.push_back({other.node, first, between(1, other.size - first)});
      node.width += node.sources[1].size;
    }
    if (kind == kStack) {
      node.width *= node.before + 1 + node.after, node.stride = between(0, 3) ? between(1, 3) : 70;
      node.zeros = between(0, 1), node.by_channel = between(0, 1);
    }
    if (kind == kProduct) node.sources.push_back(source);
    if (kind == kMatrix) table_size = (node.width = between(1, 20)) * source.size;
    if (kind == kFilter) table_size = ((node.row = between(0, 2)) + 1) * (node.before + 1 + node.after);
    if (kind == kRunningPower) table_size = 1;
    if (kind == kPatterns) {
      node.window = between(1, 4), table_size = kPatternWidth * kTimeFilters * kPatternCount;
      node.width = kPatternCount * ((source.size / kTimeFilters + node.window - 2) / node.window + 1);
    }
    for (int table = 0; table < node.traits().n_tables; ++table) tables.push_back(uniform(table_size, 0.1f, 0.9f));
    n_learned += node.has(kLearns) ? node.traits().n_tables * table_size : 0;
    graph.push_back(node);
  }

  Example(int64_t n_in, bool streams) : graph{{kInput, n_in, {}}} {
    for (const size_t size = between(2, 7); graph.size() < size;) {
      // Changes of the frame rate are the hardest case for the schedules, so they come up often.
      const int kind = between(0, 5) || period() > 9 ? between(kJoin, kKinds - 1) : kStack;
      if (!(streams && Node{kind}.has(kWholeItem)) && !(kind == kStack && period() > 9)) add_node(kind);
    }
    const std::vector<int64_t> periods = periods_of(graph);
    for (int64_t node = graph.size() - 1; node > 0 && periods[node] == periods.back(); node -= between(1, 2)) {
      graph.push_back({kOutput, graph[node].width, {whole(node)}});
      graph.back().row = output_channels(graph) - graph.back().width;
    }
  }

  int64_t period() const { return periods_of(graph).back(); }
};

// A batch of (channels, frames) items, as (frames, channels).
Floats transposed(const Floats& values, int64_t channels, int64_t frames) {
  Floats result(values.size());
  for (size_t at = 0; at < values.size(); ++at) {
    const int64_t item = at / (channels * frames), channel = at / frames % channels;
    result[(item * frames + at % frames) * channels + channel] = values[at];
  }
  return result;
}

// Nodes that are given negative energies make NaN, which must also be the same.
bool differs(float found, float expected) {
  return !(found == expected || std::abs(found - expected) <= 1e-4f * (1 + std::abs(expected)) ||
           (std::isnan(found) && std::isnan(expected)));
}

// An item of a padded batch, which may be time-major, against the same item alone: forward and backward.
int check_batch(const Kernel& kernel, int64_t frames) {
  const int64_t batch = 3, n_in = between(1, 20);
  Example example(n_in, false);
  const int64_t n_out = output_channels(example.graph), length = between(1, frames), period = example.period();
  const int64_t out_frames = frames_at(period, frames);
  const std::vector<int64_t> lengths{length, between(-2, 1), frames + 9};
  const std::vector<const float*> tables = example.addresses();
  Floats values = uniform(batch * n_in * frames, 0, 3), grad = uniform(batch * n_out * out_frames, -1, 1);
  for (int64_t tie = 0; tie < frames; ++tie) values[between(0, values.size() - 1)] = 1;
  auto first_item = [&](const Floats& padded, int64_t channels, int64_t period) {
    const int64_t own = frames_at(period, length), all = frames_at(period, frames);
    Floats item(channels * own);
    for (size_t at = 0; at < item.size(); ++at) item[at] = padded[at / own * all + at % own];
    return item;
  };
  const Floats item = first_item(values, n_in, 1), item_grad = first_item(grad, n_out, period);
  const bool time_major = between(0, 1);
  const Batch all{example.graph, {values.data(), lengths.data(), batch, n_in, frames}, tables.data(), time_major};
  const Batch alone{example.graph, {item.data(), nullptr, 1, n_in, length}, tables.data(), false};
  int wrong = !is_sound(example.graph, tables.size());
  auto compare = [&](const Floats& padded, const Floats& expected, int64_t channels, int64_t period) {
    const int64_t own = frames_at(period, length), all = frames_at(period, frames);
    for (int64_t at = 0; at < channels * all; ++at) {
      wrong += differs(padded[at], at % all < own ? expected[at / all * own + at % all] : 0);
    }
  };
  Floats grad_values(values.size(), 7), grad_item(item.size()), grad_tables(example.n_learned);
  if (time_major) grad = transposed(grad, n_out, out_frames);
  backward(all, grad.data(), grad_values.data(), grad_tables.data(), kernel, 2);
  backward(alone, item_grad.data(), grad_item.data(), nullptr, kernel, 1);
  compare(grad_values, grad_item, n_in, 1);

  example.graph.back().normalizes = !time_major && between(0, 1), example.graph.back().spread = {true, 0, 0.5, 0, 0};
  Floats result(grad.size(), 7), item_result(item_grad.size());
  forward(all, result.data(), kernel, 2);
  forward(alone, item_result.data(), kernel, 1);
  compare(time_major ? transposed(result, out_frames, n_out) : result, item_result, n_out, period);
  return wrong;
}

// A stream in random chunks against one call of the fused operation and one of the graph.
int check_stream(const Kernel& kernel) {
  const int64_t batch = 2, bands = between(1, 20), samples = between(1, 900), hop = between(1, 20),
                before = between(0, 8);
  Job job{16, hop, 16, before, 2 * before + hop - 16, int(between(0, 2)), false, kNone, 0.5f, 2, 0.1f};
  const Floats audio = uniform(batch * samples, -1, 1), window = uniform(16, 0.5f, 1),
               weights = uniform(bands * 9, 0, 1);
  std::vector<int64_t> spans(2 * bands, 9);
  for (int64_t band = 0; band < bands; ++band) spans[2 * band] = between(0, 8);
  job.n_bands = job.n_features = bands, job.plan = find_plan(16), job.signal_preemphasis = between(0, 1);
  job.window = window.data(), job.weights = weights.data(), job.spans = spans.data();
  const Example example(bands, true);
  const int64_t frames = std::max<int64_t>(samples + job.count_offset, 0) / hop;
  const int64_t n_out = output_channels(example.graph), out_frames = frames_at(example.period(), frames);
  const std::vector<const float*> tables = example.addresses();
  // It is given the samples, or else the energies.
  const bool analyzes = between(0, 2), time_major = between(0, 1);
  const Analysis analysis{{job}, std::max(16 - before, before + 1)};
  const Stream stream(analyzes ? std::optional(analysis) : std::nullopt, example.graph, tables, between(0, 9),
                      time_major);

  Floats energies(batch * bands * frames), expected(batch * n_out * out_frames);
  job.batch = batch, job.samples = job.row_stride = samples, job.frames = frames;
  job.waveform = audio.data(), job.features = energies.data(), job.time_major = between(0, 1);
  forward({job, prepare(job)}, kernel, 1);
  if (job.time_major) energies = transposed(energies, frames, bands);
  forward(Batch{example.graph, {energies.data(), nullptr, batch, bands, frames}, tables.data(), false}, expected.data(),
          kernel, 1);

  const Floats& input = analyzes ? audio : energies;
  const int64_t total = analyzes ? samples : frames, rows = analyzes ? batch : batch * bands;
  Floats held(batch * stream.held_size(), NAN), memory(batch * stream.memory_size(), NAN);
  int wrong = stream.frames_out(total, true) != out_frames;
  for (int64_t pushed = 0, count; pushed < total; pushed += count) {
    count = std::min(between(0, 1) ? between(0, 20) : between(0, 300), total - pushed);
    const bool is_last = pushed + count == total;
    const int64_t first = stream.frames_out(pushed, false), fresh = stream.frames_out(pushed + count, is_last) - first;
    Floats chunk(rows * count), result(batch * n_out * fresh, 7);
    for (size_t at = 0; at < chunk.size(); ++at) chunk[at] = input[at / count * total + pushed + at % count];
    Workspace workspace = stream.workspace(batch, count, kernel, 2);
    stream.push({batch, pushed, held.data(), memory.data()}, {chunk.data(), count, false, is_last}, result.data(),
                workspace);
    if (time_major) result = transposed(result, fresh, n_out);
    for (size_t at = 0; at < result.size(); ++at) {
      wrong += differs(result[at], expected[at / fresh * out_frames + first + at % fresh]);
    }
  }
  return wrong;
}

// Whatever the offsets, values stay within their bounds and each weight within its span.
int check_offsets() {
  const int64_t bands = between(1, 9), n_bins = between(1, 40);
  Floats offsets = uniform(bands + 1, -9, 9), start(bands + 2), bins(n_bins), values(bands), grad(bands + 1);
  for (int64_t edge = 0; edge < bands + 2; ++edge) start[edge] = 100 * edge;
  for (int64_t bin = 0; bin < n_bins; ++bin) bins[bin] = 25 * bin;
  const Floats room = uniform(bands + 1, 1, 50), limits = uniform(2 * bands, 0.1f, 1), ones(bands, 1);
  bounded_values({bands, int(between(0, 1)), 2, offsets.data(), ones.data(), limits.data()}, nullptr, values.data());
  int wrong = std::count_if(values.begin(), values.end(), [](float value) { return !(value > 0.3f && value <= 2); });
  if (between(0, 3) == 0) offsets[0] = NAN;
  const Triangles bank{bands,          n_bins,       int(between(0, 1)), int(between(0, 1)),
                       offsets.data(), start.data(), room.data(),        bins.data()};
  Floats weights(bands * n_bins, 7);
  std::vector<int64_t> spans(2 * bands);
  triangle_weights(bank, weights.data(), spans.data());
  triangles_backward(bank, weights.data(), grad.data());
  for (int64_t at = 0; at < bands * n_bins; ++at) {
    wrong += weights[at] != 0 && (at % n_bins < spans[at / n_bins * 2] || at % n_bins >= spans[at / n_bins * 2 + 1]);
  }
  return wrong;
}

}  // namespace

int check_tails(const Kernel& kernel) {
  int wrong = 0;
  for (int repeat = 0; repeat < 120; ++repeat) {
    wrong += check_batch(kernel, repeat < 8 ? kMostFramesInLanes + 99 : between(1, 200)) + check_stream(kernel) +
             check_offsets();
  }
  return wrong;
}

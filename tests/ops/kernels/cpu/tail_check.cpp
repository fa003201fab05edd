// Runs random graphs, streams and filterbanks under the sanitizers and emulators of kernel_check.cpp.
// test_tails.py holds their values to the reference. Here each way of running a graph must agree with another, which
// also shows a step that strays into its neighbour's part of the scratch memory, where a sanitizer would not see it.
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

  Piece whole(int64_t node) const { return {node, 0, graph[node].width}; }

  void add_node(int kind) {
    const Piece source = whole(between(0, graph.size() - 1));
    Node node{kind, source.size, {source}, int64_t(tables.size())};
    auto add_table = [&](int64_t size) { tables.push_back(uniform(size, 0.1f, 0.9f)); };
    node.floor = node.epsilon = 0.1f, node.spread = {int(between(0, 1)), between(0, 1), 0.5, 0.25, 0};
    if (kind == kJoin) {
      const Piece other = whole(between(0, graph.size() - 1));
      const int64_t first = between(0, other.size - 1);
      node.sources.push_back({other.node, first, between(1, other.size - first)});
      node.width += node.sources[1].size;
    }
    if (kind == kRootOfLog) node.compression = between(kRoot, kBoxCox);
    if (kind == kRootOfLog) add_table(node.n_exponents = between(0, 1) ? node.width : 1);
    if (kind == kMatrix) add_table((node.width = between(1, 20)) * source.size);
    if (kind == kProduct) node.sources.push_back(source);
    if (kind == kFilter || kind == kMediumPower) node.reach = between(0, 11);
    if (kind == kFilter || kind == kSpeechShare) node.first = between(0, 2);
    if (kind == kFilter) add_table((node.first + 1) * (2 * node.reach + 1));
    if (kind == kSlidingNormalize) node.window = between(1, 30);
    if (kind == kRunningPower) add_table(1), node.start = between(-1, 1);
    for (int table = 0; kind == kPcen && table < 4; ++table) add_table(node.width);
    node.pooled = node.needs_whole_item() && between(0, 1);
    n_learned += node.n_learned();
    graph.push_back(node);
  }

  Example(int64_t n_in, bool streams) : graph{{kInput, n_in, {}}} {
    for (const size_t size = between(2, 7); graph.size() < size;) {
      const int kind = between(kJoin, kKinds - 1);
      if (!streams || !Node{kind}.needs_whole_item()) add_node(kind);
    }
    for (int64_t node = graph.size() - 1; node > 0; node -= between(1, 2)) {
      graph.push_back({kOutput, graph[node].width, {whole(node)}, 0, output_channels(graph)});
    }
  }
};

// Steps that are given negative energies make NaN, which must also be the same.
bool differs(float found, float expected) {
  return !(found == expected || std::abs(found - expected) <= 1e-4f * (1 + std::abs(expected)) ||
           (std::isnan(found) && std::isnan(expected)));
}

// An item of a padded batch against the same item alone, forward and backward.
int check_batch(const Kernel& kernel, int64_t frames) {
  const int64_t batch = 3, n_in = between(1, 20);
  Example example(n_in, false);
  const int64_t n_out = output_channels(example.graph), length = between(1, frames);
  const std::vector<int64_t> lengths{length, between(-2, 1), frames + 9};
  const std::vector<const float*> tables = example.addresses();
  Floats values = uniform(batch * n_in * frames, 0, 3), grad = uniform(batch * n_out * frames, -1, 1);
  for (int64_t tie = 0; tie < frames; ++tie) values[between(0, values.size() - 1)] = 1;
  auto first_item = [&](const Floats& padded, int64_t channels) {
    Floats item(channels * length);
    for (size_t at = 0; at < item.size(); ++at) item[at] = padded[at / length * frames + at % length];
    return item;
  };
  const Floats item = first_item(values, n_in), item_grad = first_item(grad, n_out);
  const Sequences all{values.data(), lengths.data(), batch, n_in, frames}, alone{item.data(), nullptr, 1, n_in, length};
  int wrong = !is_sound(example.graph, tables.size());
  auto compare = [&](const Floats& padded, const Floats& expected, int64_t channels) {
    for (int64_t at = 0; at < channels * frames; ++at) {
      wrong += differs(padded[at], at % frames < length ? expected[at / frames * length + at % frames] : 0);
    }
  };
  Floats grad_values(values.size(), 7), grad_item(item.size()), grad_tables(example.n_learned);
  backward(example.graph, all, tables.data(), grad.data(), grad_values.data(), grad_tables.data(), kernel, 2);
  backward(example.graph, alone, tables.data(), item_grad.data(), grad_item.data(), nullptr, kernel, 1);
  compare(grad_values, grad_item, n_in);

  example.graph.back().normalizes = between(0, 1), example.graph.back().spread = {true, 0, 0.5, 0, 0};
  Floats result(grad.size(), 7), item_result(item_grad.size());
  forward(example.graph, all, tables.data(), result.data(), kernel, 2);
  forward(example.graph, alone, tables.data(), item_result.data(), kernel, 1);
  compare(result, item_result, n_out);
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
  const Stream stream(job, example.graph, example.addresses(), std::max(16 - before, before + 1), between(0, 9));

  const int64_t frames = stream.frames_out(samples, true), n_out = output_channels(example.graph);
  Floats energies(batch * bands * frames), expected(batch * n_out * frames);
  job.batch = batch, job.samples = job.row_stride = samples, job.frames = frames;
  job.waveform = audio.data(), job.features = energies.data();
  forward(job, kernel, 1);
  forward(example.graph, {energies.data(), nullptr, batch, bands, frames}, example.addresses().data(), expected.data(),
          kernel, 1);

  Floats held(batch * stream.held_size(), NAN), memory(batch * stream.memory_size(), NAN);
  int wrong = 0;
  for (int64_t pushed = 0, count; pushed < samples; pushed += count) {
    count = std::min(between(0, 1) ? between(0, 20) : between(0, 300), samples - pushed);
    const bool is_last = pushed + count == samples;
    const int64_t first = stream.frames_out(pushed, false), fresh = stream.frames_out(pushed + count, is_last) - first;
    Floats chunk(batch * count), result(batch * n_out * fresh, 7);
    for (size_t at = 0; at < chunk.size(); ++at) chunk[at] = audio[at / count * samples + pushed + at % count];
    stream.push({batch, pushed, held.data(), memory.data()}, {chunk.data(), count, false, is_last}, result.data(),
                kernel, 2);
    for (size_t at = 0; at < result.size(); ++at) {
      wrong += differs(result[at], expected[at / fresh * frames + first + at % fresh]);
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
  for (int repeat = 0; repeat < 60; ++repeat) {
    wrong += check_batch(kernel, repeat < 8 ? kMostFramesInLanes + 99 : between(1, 200)) + check_stream(kernel) +
             check_offsets();
  }
  return wrong;
}

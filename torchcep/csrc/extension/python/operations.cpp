// The part of the Python module for tails, streams and learned offsets.
#include <numeric>

#include "../../src/stream/stream.h"
#include "../../src/tail/batch.h"
#include "../offsets/offsets.h"
#include "binding.h"

namespace torchcep {

static void convert(const Object& fields, tail::Slice& slice) { unpack(fields, slice.node, slice.first, slice.size); }

// From (the kind's number, width, sources, a dict of settings).
static void convert(const Object& fields, tail::Node& node) {
  Object settings;
  unpack(fields, node.kind, node.width, node.sources, settings);
  Py_ssize_t n_known = 0;
  tail::for_each_setting(node, [&](const char* name, auto& field) {
    if (PyObject* value = PyDict_GetItemString(settings.get(), name))
      convert(Object(Py_NewRef(value)), field), ++n_known;
  });
  require(n_known == PyDict_Size(settings.get()), "A node has a setting that tail/graph.h does not list.");
}

static void convert(const Object& fields, Triangles& in) {
  unpack(fields, in.n_bands, in.n_bins, in.on_mel_scale, in.equal_area);
}

// From a capsule that in_capsule made.
template <class Held>
static void convert(const Object& capsule, const Held*& held) {
  if (!(held = static_cast<const Held*>(PyCapsule_GetPointer(capsule.get(), Held::kName)))) throw PythonError{};
}

namespace {

template <class Held>
Object in_capsule(Held* held) {
  const auto free = [](PyObject* dying) { delete static_cast<Held*>(PyCapsule_GetPointer(dying, Held::kName)); };
  return Object(PyCapsule_New(held, Held::kName, free));
}

struct CheckedGraph {
  static constexpr const char* kName = "torchcep graph";
  tail::Graph nodes;
  std::vector<Shape> table_shapes;

  // Of the tensors from `first` on.
  std::vector<const float*> addresses(Tensors& tensors, size_t first) const {
    require(tensors.size() == first + table_shapes.size(), "The number of inputs is wrong.");
    std::vector<const float*> tables;
    for (const Shape& shape : table_shapes) tables.push_back(tensors[first++].data("An input", shape));
    return tables;
  }
};

Object node_kinds() {
  return tuple_of(tail::kTraits, [](const tail::Traits& traits) { return PyUnicode_FromString(traits.name); });
}

Object make_graph(tail::Graph& nodes, std::vector<Shape>& table_shapes) {
  require(tail::is_sound(nodes, table_shapes.size()), "A stage has settings that it could not have been built with.");
  return in_capsule(new CheckedGraph{nodes, table_shapes});
}

// `inputs` are the values, the lengths and the tables. The lengths count as in FrameCounter.
Object run_graph(const CheckedGraph* graph, int64_t hop_length, int64_t count_offset, bool time_major, bool in_place,
                 Tensors& inputs, Tensor& grad, Tensor& grad_tables) {
  const std::vector<const float*> tables = graph->addresses(inputs, 2);
  Tensor& values = inputs[0];
  tail::Batch batch{graph->nodes, sequences_of(values, inputs[1], graph->nodes[0].width), tables.data(), time_major};
  Sequences& in = batch.in;
  require(!tail::is_too_long_to_rank(batch.graph, in.frames), "Too many frames to rank.");
  std::vector<int64_t> frames(in.lengths && hop_length > 0 ? in.batch : 0);
  for (size_t item = 0; item < frames.size(); ++item) {
    const int64_t length = std::min<int64_t>(in.lengths[item], INT64_MAX / 2);
    frames[item] = length > 0 ? (length + count_offset) / hop_length : 0;
  }
  in.lengths = frames.empty() ? nullptr : frames.data();
  const Shape shape{in.batch, tail::output_channels(batch.graph),
                    tail::frames_at(tail::periods_of(batch.graph).back(), in.frames)};
  const bool is_backward = grad.is_given();
  const float* const given = is_backward ? grad.frames_data(shape, time_major) : nullptr;
  const Tensor result = is_backward ? values.new_empty(values.shape)
                        : in_place  ? values
                                    : values.new_frames(shape, time_major);
  float *const out = result.address(), *const sums = grad_tables.optional_data("A gradient", grad_tables.shape);
  run_unlocked([&](const Kernel& kernel, int threads) {
    is_backward ? tail::backward(batch, given, out, sums, kernel, threads) : tail::forward(batch, out, kernel, threads);
  });
  return result;
}

struct OpenStream {
  static constexpr const char* kName = "torchcep stream";
  Stream stream;
  int64_t n_in, n_out;
  bool time_major;
  // The stream holds their addresses.
  Tensors operands, tables;
};

// Either the settings or the graph may be None. Returns the stream, and the floats of an item's samples and memory.
Object make_stream(Object& settings, Tensors& operands, int64_t reach, Object& capsule, Tensors& tables,
                   int64_t lookahead, bool time_major) {
  std::optional<Analysis> analysis;
  const CheckedGraph none, *graph = &none;
  if (capsule.is_given() || !settings.is_given()) convert(capsule, graph);
  if (settings.is_given()) {
    Job& job = analysis.emplace(Analysis{{Job{}}, reach}).jobs[0];
    convert(settings, job), take_tables(job, operands);
    require(graph == &none || graph->nodes[0].width == job.n_features, "The stages were sized for other features.");
  }
  require(tail::can_stream(graph->nodes), "A stage needs the whole utterance.");
  const int64_t n_out = graph == &none ? analysis->jobs[0].n_features : tail::output_channels(graph->nodes);
  const auto open = new OpenStream{{analysis, graph->nodes, graph->addresses(tables, 0), lookahead, time_major},
                                   analysis ? 1 : graph->nodes[0].width,
                                   n_out,
                                   time_major,
                                   operands,
                                   tables};
  const long long held = open->stream.held_size(), memory = open->stream.memory_size();
  return Object(Py_BuildValue("OLL", in_capsule(open).get(), held, memory));
}

// Returns (*items, channels, frames), or with the last two swapped. It changes `held` and `memory` in place.
Object push(const OpenStream* open, Shape& items, int64_t pushed, Tensor& held, Tensor& memory, Tensor& input,
            bool is_last) {
  const auto product = [](const Shape& sizes) {
    return std::accumulate(sizes.begin(), sizes.end(), int64_t(1), std::multiplies());
  };
  const Stream& stream = open->stream;
  const int64_t batch = product(items), count = input.size(input.shape.size() - 1);
  require(pushed >= 0 && product(input.shape) == batch * open->n_in * count, "The chunk does not fit the stream.");
  const StreamState state{batch, pushed, held.data("The held samples", {batch, stream.held_size()}),
                          memory.data("The memory", {batch, stream.memory_size()})};
  Chunk chunk{nullptr, count, stream.held_size() > 0 && input.holds<int16_t>(), is_last};
  if (chunk.is_int16) chunk.values = input.data<int16_t>("The chunk", input.shape);
  if (!chunk.is_int16) chunk.values = input.data("The chunk", input.shape);
  const int64_t frames = stream.new_frames(pushed, count, is_last);
  items.insert(items.end(), {open->time_major ? frames : open->n_out, open->time_major ? open->n_out : frames});
  const Tensor result = held.new_empty(items);
  float* const out = result.address();
  run_unlocked([&](const Kernel& kernel, int threads) {
    Workspace workspace = stream.workspace(batch, count, kernel, threads);
    stream.push(state, chunk, out, workspace);
  });
  return result;
}

// With no `high`, the values start from zero.
Object bounded(Object& high, Tensor& offsets, Tensor& start, Tensor& room, Tensor& grad) {
  const Shape shape{offsets.size(0)};
  BoundedValues in{shape[0], !high.is_given(), 0, offsets.data("The offsets", shape), start.data("The start", shape),
                   nullptr};
  if (high.is_given()) convert(high, in.high), in.room = room.data("The room", {2, in.count});
  const Tensor result = offsets.new_empty(shape);
  bounded_values(in, grad.optional_data("The gradient", shape), result.address());
  return result;
}

// The weights and their spans; or, given the weights' gradient, that of the offsets.
Object triangles(Triangles& in, Tensors& inputs, Tensor& grad) {
  in.offsets = inputs.at(0).data("The offsets", {in.n_bands + 1});
  in.start = inputs.at(1).data("The start", {in.n_bands + 2});
  in.room = inputs.at(2).data("The room", {in.n_bands + 1});
  in.bins = inputs.at(3).data("The bins", {in.n_bins});
  const Shape shape{in.n_bands, in.n_bins};
  const Tensor result = inputs[0].new_empty(grad.is_given() ? inputs[0].shape : shape);
  if (grad.is_given()) return triangles_backward(in, grad.data("The gradient", shape), result.address()), result;
  const Tensor spans = result.new_empty({in.n_bands, 2}, int64);
  triangle_weights(in, result.address(), spans.address<int64_t>());
  return Object(PyTuple_Pack(2, result.get(), spans.get()));
}

// As spans_of in ops/reference/band_shapes.py.
Object spans_of(Tensor& weights) {
  const int64_t bands = weights.size(0), bins = weights.size(1);
  const float* const rows = weights.data("weights", {bands, bins});
  const Tensor spans = weights.new_empty({bands, 2}, int64);
  int64_t* const out = spans.address<int64_t>();
  for (int64_t band = 0; band < bands; ++band) write_span(rows + band * bins, bins, 0, bins, out + 2 * band);
  return spans;
}

}  // namespace

PyMethodDef operation_methods[] = {bound<node_kinds>("node_kinds"),
                                   bound<make_graph>("make_graph"),
                                   bound<run_graph>("run_graph"),
                                   bound<make_stream>("make_stream"),
                                   bound<push>("push"),
                                   bound<bounded>("bounded_values"),
                                   bound<triangles>("triangles"),
                                   bound<spans_of>("spans_of"),
                                   {}};

}  // namespace torchcep

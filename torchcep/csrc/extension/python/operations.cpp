// The part of the Python module for tails, streams and learned offsets.
#include <memory>

#include "../../src/stream/stream.h"
#include "../../src/tail/batch.h"
#include "../offsets/offsets.h"
#include "binding.h"

namespace torchcep {
namespace {

// Converts each item of a tuple.
template <class Item, int (*to_item)(PyObject*, void*)>
int to_vector(PyObject* tuple, void* address) {
  std::vector<Item>& items = *static_cast<std::vector<Item>*>(address);
  const Py_ssize_t count = PyTuple_Size(tuple);
  if (count < 0) return false;
  items.resize(count);
  for (Py_ssize_t i = 0; i < count; ++i) {
    if (!to_item(PyTuple_GetItem(tuple, i), &items[i])) return false;
  }
  return true;
}

int to_slice(PyObject* object, void* address) {
  tail::Slice& slice = *static_cast<tail::Slice*>(address);
  return PyArg_ParseTuple(object, "LLL", &slice.node, &slice.first, &slice.size);
}

constexpr auto to_slices = to_vector<tail::Slice, to_slice>;
constexpr auto to_addresses = to_vector<const float*, to_address>;

// From (the kind's number, width, sources, a dict of settings).
int to_node(PyObject* object, void* address) {
  tail::Node& node = *static_cast<tail::Node*>(address);
  PyObject* settings;
  if (!PyArg_ParseTuple(object, "iLO&O!", &node.kind, &node.width, to_slices, &node.sources, &PyDict_Type, &settings)) {
    return false;
  }
  Py_ssize_t n_known = 0;
  tail::for_each_setting(node, [&](const char* name, auto& field) {
    PyObject* value = PyErr_Occurred() ? nullptr : PyDict_GetItemString(settings, name);
    if (!value) return;
    ++n_known;
    if constexpr (std::is_integral_v<std::remove_reference_t<decltype(field)>>) {
      field = PyLong_AsLongLong(value);
    } else {
      field = PyFloat_AsDouble(value);
    }
  });
  if (PyErr_Occurred()) return false;
  return n_known == PyDict_Size(settings) || refuse("A node has a setting that tail/graph.h does not list.");
}

PyObject* py_node_kinds(PyObject*, PyObject*) {
  PyObject* names = PyTuple_New(tail::kKinds);
  for (int kind = 0; names && kind < tail::kKinds; ++kind) {
    PyTuple_SetItem(names, kind, PyUnicode_FromString(tail::kTraits[kind].name));
  }
  return names;
}

// A capsule's name tells the kinds apart.
template <class Held>
constexpr const char* kName = std::is_same_v<Held, Stream> ? "torchcep stream" : "torchcep graph";

template <class Held>
PyObject* in_capsule(std::unique_ptr<Held> held) {
  PyObject* capsule = PyCapsule_New(held.get(), kName<Held>, [](PyObject* dying) {
    delete static_cast<Held*>(PyCapsule_GetPointer(dying, kName<Held>));
  });
  if (capsule) held.release();
  return capsule;
}

template <class Held>
int from_capsule(PyObject* capsule, void* address) {
  return (*static_cast<void**>(address) = PyCapsule_GetPointer(capsule, kName<Held>)) != nullptr;
}

PyObject* py_make_graph(PyObject*, PyObject* args) {
  auto graph = std::make_unique<tail::Graph>();
  long long n_tables;
  if (!PyArg_ParseTuple(args, "O&L", to_vector<tail::Node, to_node>, graph.get(), &n_tables)) return nullptr;
  if (!tail::is_sound(*graph, n_tables)) return refuse("A stage has settings that it could not have been built with.");
  return in_capsule(std::move(graph));
}

// With the result's gradient it runs backward, and `out` takes the input's.
PyObject* py_run_graph(PyObject*, PyObject* args) {
  const tail::Graph* graph;
  Sequences in;
  long long hop_length, count_offset;
  std::vector<const float*> tables;
  float *out, *grad_result, *grad_tables;
  const Kernel* kernel;
  int time_major, threads;
  if (!PyArg_ParseTuple(args, "O&O&(LL)O&pO&O&O&O&i", from_capsule<tail::Graph>, &graph, to_sequences, &in, &hop_length,
                        &count_offset, to_addresses, &tables, &time_major, to_address, &out, to_address, &grad_result,
                        to_address, &grad_tables, to_kernel, &kernel, &threads)) {
    return nullptr;
  }
  if (tail::is_too_long_to_rank(*graph, in.frames)) return refuse("Too many frames to rank.");
  return run_unlocked([&] {
    std::vector<int64_t> frames(hop_length > 0 ? in.batch : 0);
    for (size_t item = 0; item < frames.size(); ++item) {
      const int64_t length = std::min<int64_t>(in.lengths[item], INT64_MAX / 2);
      frames[item] = length > 0 ? (length + count_offset) / hop_length : 0;
    }
    in.lengths = frames.empty() ? nullptr : frames.data();
    const tail::Batch batch{*graph, in, tables.data(), time_major != 0};
    if (!grad_result) return tail::forward(batch, out, *kernel, threads);
    tail::backward(batch, grad_result, out, grad_tables, *kernel, threads);
  });
}

// From None, or (Settings, the fused operation's tables, reach).
int to_analysis(PyObject* object, void* address) {
  if (object == Py_None) return true;
  Analysis& analysis = static_cast<std::optional<Analysis>*>(address)->emplace();
  Job& job = analysis.jobs.emplace_back();
  return PyArg_ParseTuple(object, "O&O&L", to_job, &job, to_job_tables, &job, &analysis.reach);
}

// Returns the stream, and the floats of each item's held samples and of its memory.
PyObject* py_make_stream(PyObject*, PyObject* args) {
  std::optional<Analysis> analysis;
  PyObject* capsule;
  const tail::Graph none, *graph = &none;
  std::vector<const float*> tables;
  long long lookahead;
  int time_major;
  if (!PyArg_ParseTuple(args, "O&OO&Lp", to_analysis, &analysis, &capsule, to_addresses, &tables, &lookahead,
                        &time_major) ||
      ((capsule != Py_None || !analysis) && !from_capsule<tail::Graph>(capsule, &graph))) {
    return nullptr;
  }
  if (!tail::can_stream(*graph)) return refuse("A stage needs the whole utterance.");
  auto stream = std::make_unique<Stream>(analysis, *graph, std::move(tables), lookahead, time_major);
  const long long held = stream->held_size(), memory = stream->memory_size();
  return Py_BuildValue("NLL", in_capsule(std::move(stream)), held, memory);
}

// The frames that a push of `count` more samples will give.
PyObject* py_count_new_frames(PyObject*, PyObject* args) {
  const Stream* stream;
  long long pushed, count;
  int is_last;
  if (!PyArg_ParseTuple(args, "O&LLp", from_capsule<Stream>, &stream, &pushed, &count, &is_last)) return nullptr;
  if (pushed < 0) return refuse("The stream has lost count of its samples.");
  return PyLong_FromLongLong(stream->new_frames(pushed, count, is_last));
}

PyObject* py_push(PyObject*, PyObject* args) {
  const Stream* stream;
  StreamState state;
  Chunk chunk;
  float* result;
  const Kernel* kernel;
  int threads;
  if (!PyArg_ParseTuple(args, "O&LLO&O&O&LppO&O&i", from_capsule<Stream>, &stream, &state.batch, &state.pushed,
                        to_address, &state.held, to_address, &state.memory, to_address, &chunk.values, &chunk.count,
                        &chunk.is_int16, &chunk.is_last, to_address, &result, to_kernel, &kernel, &threads)) {
    return nullptr;
  }
  return run_unlocked([&] {
    Workspace workspace = stream->workspace(state.batch, chunk.count, *kernel, threads);
    stream->push(state, chunk, result, workspace);
  });
}

PyObject* py_bounded_values(PyObject*, PyObject* args) {
  BoundedValues in;
  float *grad, *out;
  if (!PyArg_ParseTuple(args, "LpdO&O&O&O&O&", &in.count, &in.from_zero, &in.high, to_address, &in.offsets, to_address,
                        &in.start, to_address, &in.room, to_address, &grad, to_address, &out)) {
    return nullptr;
  }
  bounded_values(in, grad, out);
  Py_RETURN_NONE;
}

// Forward takes the weights and spans to write; backward the weights' gradient to read and the offsets' to write.
PyObject* py_triangles(PyObject*, PyObject* args) {
  Triangles in;
  float* weights;
  void* other;
  int is_backward;
  if (!PyArg_ParseTuple(args, "(LLpp)O&O&O&O&O&O&p", &in.n_bands, &in.n_bins, &in.on_mel_scale, &in.equal_area,
                        to_address, &in.offsets, to_address, &in.start, to_address, &in.room, to_address, &in.bins,
                        to_address, &weights, to_address, &other, &is_backward)) {
    return nullptr;
  }
  return run_unlocked([&] {
    if (is_backward) return triangles_backward(in, weights, static_cast<float*>(other));
    triangle_weights(in, weights, static_cast<int64_t*>(other));
  });
}

}  // namespace

PyMethodDef operation_methods[] = {{"node_kinds", py_node_kinds, METH_NOARGS, nullptr},
                                   {"make_graph", py_make_graph, METH_VARARGS, nullptr},
                                   {"run_graph", py_run_graph, METH_VARARGS, nullptr},
                                   {"make_stream", py_make_stream, METH_VARARGS, nullptr},
                                   {"count_new_frames", py_count_new_frames, METH_VARARGS, nullptr},
                                   {"push", py_push, METH_VARARGS, nullptr},
                                   {"bounded_values", py_bounded_values, METH_VARARGS, nullptr},
                                   {"triangles", py_triangles, METH_VARARGS, nullptr},
                                   {}};

}  // namespace torchcep

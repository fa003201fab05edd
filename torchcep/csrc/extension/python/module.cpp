// The Python module. Its arrays arrive as addresses, whose shapes the launchers in kernels/cpu/ have checked.
#include "../../src/common/threads.h"
#include "../afe/afe.h"
#include "../arrange/arrange.h"
#include "../degrade/degradation.h"
#include "binding.h"

namespace torchcep {
namespace {

PyObject* py_fused(PyObject*, PyObject* args) {
  Job job{};
  const Kernel* kernel;
  int threads, is_backward;
  // clang-format off
  if (!PyArg_ParseTuple(args, "O&O&(LLLL)(O&pO&)O&(O&O&O&O&)pO&i", to_job, &job, to_job_tables, &job,
        &job.batch, &job.samples, &job.row_stride, &job.frames,
        to_address, &job.waveform, &job.is_int16, to_address, &job.lengths,
        to_address, &job.features,
        to_address, &job.grad_waveform, to_address, &job.grad_weights, to_address, &job.grad_exponents,
        to_address, &job.grad_matrix,
        &is_backward, to_kernel, &kernel, &threads)) {
    return nullptr;
  }
  // clang-format on
  return run_unlocked([&] { (is_backward ? backward : forward)({job, prepare(job)}, *kernel, threads); });
}

PyObject* py_arrange(PyObject*, PyObject* args) {
  Sequences in;
  long long frames;
  float fill, *out;
  int time_major, threads;
  if (!PyArg_ParseTuple(args, "O&LfpO&i", to_sequences, &in, &frames, &fill, &time_major, to_address, &out, &threads)) {
    return nullptr;
  }
  return run_unlocked([&] { arrange(in, frames, fill, time_major, out, threads); });
}

PyObject* py_mix(PyObject*, PyObject* args) {
  Sequences in;
  degrade::Mixing m;
  degrade::Gradients g;
  const Kernel* kernel;
  float* out;
  int threads;
  // clang-format off
  if (!PyArg_ParseTuple(args, "O&(LLLLL)(O&O&O&O&O&O&O&O&O&)(O&O&O&)O&O&i", to_sequences, &in,
        &m.tied, &m.frames_per_knot, &m.patch_knots, &m.ripple_width, &m.fluctuation_width,
        to_address, &m.conditions, to_address, &m.starts, to_address, &m.swell, to_address, &m.patches,
        to_address, &m.ripple, to_address, &m.fluctuation, to_address, &m.agreement, to_address, &m.flicker,
        to_address, &m.recorded,
        to_address, &g.result, to_address, &g.conditions, to_address, &g.recorded, to_address, &out,
        to_kernel, &kernel, &threads)) {
    return nullptr;
  }
  // clang-format on
  if (m.tied < 1 || m.frames_per_knot < 1) return refuse("The steps along the batch and along time must be positive.");
  const degrade::Passes passes = degrade::passes_for(*kernel);
  return run_unlocked(
      [&] { g.result ? passes.backward(in, m, g, out, threads) : passes.forward(in, m, out, threads); });
}

PyObject* py_afe(PyObject*, PyObject* args) {
  Sequences in;
  afe::Tables t;
  float* out;
  int is_wide_band, equalize, threads;
  // clang-format off
  if (!PyArg_ParseTuple(args, "O&(O&O&O&O&O&O&O&O&O&O&O&O&)ppO&i", to_sequences, &in,
        to_address, &t.hann, to_address, &t.hamming, to_address, &t.wiener_bands, to_address, &t.wiener_taps,
        to_address, &t.cepstrum_bands, to_address, &t.cosines, to_address, &t.equalizer_target,
        to_address, &t.split_taps, to_address, &t.upper_bands, to_address, &t.joint_before,
        to_address, &t.joint_after, to_address, &t.joint_weights,
        &is_wide_band, &equalize, to_address, &out, &threads)) {
    return nullptr;
  }
  // clang-format on
  return run_unlocked([&] { afe::features(in, t, is_wide_band, equalize, out, threads); });
}

PyObject* py_product(PyObject*, PyObject* args) {
  float *first, *second, *out;
  long long rows, terms, columns;
  if (!PyArg_ParseTuple(args, "(O&O&)O&LLL", to_address, &first, to_address, &second, to_address, &out, &rows, &terms,
                        &columns)) {
    return nullptr;
  }
  std::fill_n(out, rows * columns, 0.f);
  for (int64_t place = 0; place < rows * terms; ++place) {
    // The first factor is most often a lifter, which is diagonal.
    if (first[place] == 0) continue;
    float *sums = out + place / terms * columns, *row = second + place % terms * columns;
    for (int64_t column = 0; column < columns; ++column) sums[column] += first[place] * row[column];
  }
  Py_RETURN_NONE;
}

// Whether a tensor's attribute, or the result of its method, equals `expected`.
bool has(PyObject* tensor, PyObject* name, bool is_method, PyObject* expected) {
  PyObject* found = is_method ? PyObject_CallMethodObjArgs(tensor, name, nullptr) : PyObject_GetAttr(tensor, name);
  const bool is_equal = found && PyObject_RichCompareBool(found, expected, Py_EQ) == 1;
  Py_XDECREF(found);
  return is_equal;
}

// See native.addresses. Every call checks a dozen tensors, which in Python would take a quarter of a short clip's time.
PyObject* py_addresses(PyObject*, PyObject* args) {
  const auto name = PyUnicode_InternFromString;
  static PyObject *is_cpu = name("is_cpu"), *dtype = name("dtype"), *shape = name("shape"),
                  *is_contiguous = name("is_contiguous"), *is_neg = name("is_neg"), *data_ptr = name("data_ptr");
  PyObject *tensors, *shapes, *types;
  if (!PyArg_ParseTuple(args, "O!O!O!", &PyList_Type, &tensors, &PyTuple_Type, &shapes, &PyTuple_Type, &types)) {
    return nullptr;
  }
  const Py_ssize_t count = PyList_Size(tensors);
  if (PyTuple_Size(shapes) != count || PyTuple_Size(types) < count) return refuse("The number of inputs is wrong.");
  PyObject* addresses = PyTuple_New(count);
  for (Py_ssize_t i = 0; addresses && i < count; ++i) {
    PyObject *tensor = PyList_GetItem(tensors, i), *address = nullptr;
    if (tensor == Py_None) {
      address = PyLong_FromLong(0);
    } else if (has(tensor, is_cpu, false, Py_True) && has(tensor, dtype, false, PyTuple_GetItem(types, i)) &&
               has(tensor, shape, false, PyTuple_GetItem(shapes, i)) && has(tensor, is_contiguous, true, Py_True) &&
               has(tensor, is_neg, true, Py_False)) {
      address = PyObject_CallMethodObjArgs(tensor, data_ptr, nullptr);
    }
    if (!address) {
      Py_DECREF(addresses);
      if (PyErr_Occurred()) return nullptr;
      Py_RETURN_NONE;
    }
    PyTuple_SetItem(addresses, i, address);
  }
  return addresses;
}

PyObject* py_instruction_sets(PyObject*, PyObject*) {
  PyObject* names = PyTuple_New(kernels().size());
  for (size_t i = 0; names && i < kernels().size(); ++i) {
    PyTuple_SetItem(names, i, PyUnicode_FromString(kernels()[i].name));
  }
  return names;
}

PyObject* py_thread_pool(PyObject*, PyObject*) { return PyUnicode_FromString(thread_pool_name()); }

PyMethodDef methods[] = {{"fused", py_fused, METH_VARARGS, nullptr},
                         {"arrange", py_arrange, METH_VARARGS, nullptr},
                         {"mix", py_mix, METH_VARARGS, nullptr},
                         {"afe", py_afe, METH_VARARGS, nullptr},
                         {"product", py_product, METH_VARARGS, nullptr},
                         {"addresses", py_addresses, METH_VARARGS, nullptr},
                         {"instruction_sets", py_instruction_sets, METH_NOARGS, nullptr},
                         {"thread_pool", py_thread_pool, METH_NOARGS, nullptr},
                         {}};

PyModuleDef module = {PyModuleDef_HEAD_INIT, "_kernel", nullptr, 0, methods, nullptr, nullptr, nullptr, nullptr};

}  // namespace
}  // namespace torchcep

PyMODINIT_FUNC PyInit__kernel() {
  torchcep::thread_pool_name();  // registers the fork handler before anyone can fork
  PyObject* module = PyModule_Create(&torchcep::module);
  for (PyMethodDef* more : {torchcep::operation_methods, torchcep::signal_methods}) {
    if (module && PyModule_AddFunctions(module, more) < 0) Py_CLEAR(module);
  }
  return module;
}

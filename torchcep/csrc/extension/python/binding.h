// What the parts of the Python binding share. It is on the stable ABI, and takes arrays as addresses.
#pragma once

#include <Python.h>

#include <exception>

#include "../../src/common/sequences.h"
#include "../../src/fused/job.h"

namespace torchcep {

inline int to_address(PyObject* object, void* address) {
  *static_cast<void**>(address) = PyLong_AsVoidPtr(object);
  return !PyErr_Occurred();
}

inline PyObject* refuse(const char* cause) {
  PyErr_SetString(PyExc_ValueError, cause);
  return nullptr;
}

template <class Body>
PyObject* run_unlocked(const Body& body) {
  bool out_of_memory = false;
  PyThreadState* state = PyEval_SaveThread();
  try {
    body();
  } catch (const std::exception&) {
    out_of_memory = true;
  }
  PyEval_RestoreThread(state);
  if (out_of_memory) return PyErr_NoMemory();
  Py_RETURN_NONE;
}

inline int to_sequences(PyObject* object, void* address) {
  Sequences& in = *static_cast<Sequences*>(address);
  return PyArg_ParseTuple(object, "O&O&LLL", to_address, &in.values, to_address, &in.lengths, &in.batch, &in.channels,
                          &in.frames);
}

// From Settings.
inline int to_job(PyObject* settings, void* address) {
  Job& job = *static_cast<Job*>(address);
  if (!PyArg_ParseTuple(settings, "LLLLLipifffpfffpp", &job.win_length, &job.hop_length, &job.n_fft, &job.left_padding,
                        &job.count_offset, &job.padding, &job.remove_dc, &job.compression, &job.preemphasis, &job.power,
                        &job.floor, &job.signal_preemphasis, &job.spectrum_epsilon, &job.energy_epsilon, &job.scale,
                        &job.time_major, &job.mirrors_first_sample)) {
    return false;
  }
  job.plan = find_plan(job.n_fft);
  return job.plan || refuse("The native kernel has no FFT of this size.");
}

// From the numbers of bands and features, and the addresses of the fused operation's tables.
inline int to_job_tables(PyObject* tables, void* address) {
  Job& job = *static_cast<Job*>(address);
  return PyArg_ParseTuple(tables, "LLO&O&O&O&O&", &job.n_bands, &job.n_features, to_address, &job.window, to_address,
                          &job.weights, to_address, &job.spans, to_address, &job.exponents, to_address, &job.matrix);
}

// From its index in kernels().
inline int to_kernel(PyObject* number, void* address) {
  const long place = PyLong_AsLong(number);
  if (place < 0 || place >= long(kernels().size())) return refuse("No such instruction set.") != nullptr;
  *static_cast<const Kernel**>(address) = &kernels()[place];
  return true;
}

// The functions for tails, streams and learned offsets.
extern PyMethodDef operation_methods[];
// Those for resampling, complex spectra and the STFT loss.
extern PyMethodDef signal_methods[];

}  // namespace torchcep

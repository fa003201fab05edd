// What the parts of the Python module share. It links no torch, and reads tensors by their Python attributes.
// An address is given out only with a check of its tensor's device, type and shape.
#pragma once

#include <atomic>
#include <chrono>
#include <thread>

#include "../../src/common/sequences.h"
#include "../../src/fused/job.h"
#include "objects.h"

namespace torchcep {

using Shape = std::vector<int64_t>;

// They are set when the module is imported, and never freed.
inline const Object *torch, *float32, *float64, *int16, *int64;
// An index into kernels().
inline std::atomic<size_t> selected_kernel{0};

// A tensor, or None.
class Tensor : public Object {
 public:
  Shape shape;

  Tensor() = default;
  Tensor(const Object& tensor, Shape known) : Object(tensor), shape(std::move(known)) {}
  explicit Tensor(const Object& tensor) : Object(tensor) {
    if (is_given()) convert(attribute(TORCHCEP_NAME(shape)), shape);
  }

  int64_t size(size_t dim) const { return dim < shape.size() ? shape[dim] : 0; }

  template <class Value>
  bool holds() const {
    return attribute(TORCHCEP_NAME(dtype)).get() == dtype_of<Value>();
  }

  // A tensor that is not contiguous becomes a contiguous copy, unless the caller takes a matrix's `row_stride`.
  template <class Value = float>
  Value* data(const char* name, const Shape& expected, int64_t* row_stride = nullptr) {
    require(is_given(), "%s is missing.", name);
    if (shape != expected || !holds<Value>() || attribute(TORCHCEP_NAME(is_cpu)).get() != Py_True) {
      require(false, "%s must be %S of shape %S on cpu, not %S of shape %S on %S.", name, dtype_of<Value>(),
              as_sizes(expected).get(), attribute(TORCHCEP_NAME(dtype)).get(), as_sizes(shape).get(),
              attribute(TORCHCEP_NAME(device)).get());
    }
    Shape strides;
    const bool is_contiguous = call(TORCHCEP_NAME(is_contiguous)).get() == Py_True;
    if (row_stride && !is_contiguous) convert(call(TORCHCEP_NAME(stride)), strides);
    if (call(TORCHCEP_NAME(is_neg)).get() == Py_True || !(is_contiguous || (row_stride && strides[1] == 1))) {
      Object::operator=(call(TORCHCEP_NAME(resolve_neg)).call(TORCHCEP_NAME(contiguous))), strides.clear();
    }
    if (row_stride) *row_stride = strides.empty() ? shape[1] : strides[0];
    return address<Value>();
  }

  // Null for None.
  template <class Value = float>
  Value* optional_data(const char* name, const Shape& expected) {
    return is_given() ? data<Value>(name, expected) : nullptr;
  }

  // Of a gradient of (batch, channels, frames), in the order in memory that new_frames gives.
  float* frames_data(const Shape& expected, bool time_major) {
    if (!time_major) return data("The gradient", expected);
    *this = Tensor(attribute(TORCHCEP_NAME(mT)));
    return data("The transposed gradient", {expected[0], expected[2], expected[1]});
  }

  // Unchecked, and so only for a tensor that is known to be right, such as a new one.
  template <class Value = float>
  Value* address() const {
    return static_cast<Value*>(PyLong_AsVoidPtr(call(TORCHCEP_NAME(data_ptr)).get()));
  }

  // Of this one's type, unless it is given another.
  Tensor new_empty(const Shape& sizes, const Object* dtype = nullptr) const {
    const Object named(dtype ? Py_BuildValue("{OO}", TORCHCEP_NAME(dtype), dtype->get()) : Py_NewRef(Py_None));
    return {Object(PyObject_Call(attribute(TORCHCEP_NAME(new_empty)).get(), as_sizes(sizes).get(),
                                 dtype ? named.get() : nullptr)),
            sizes};
  }

  // (batch, channels, frames). If it is time-major, its transpose is contiguous.
  Tensor new_frames(const Shape& sizes, bool time_major) const {
    if (!time_major) return new_empty(sizes);
    return {call(TORCHCEP_NAME(new_empty_strided), as_sizes(sizes), as_sizes({sizes[1] * sizes[2], 1, sizes[1]})),
            sizes};
  }

 private:
  static Object as_sizes(const Shape& sizes) { return tuple_of(sizes, PyLong_FromLongLong); }

  template <class Value>
  static PyObject* dtype_of() {
    if (std::is_floating_point_v<Value>) return (sizeof(Value) == 4 ? float32 : float64)->get();
    return (sizeof(Value) == 2 ? int16 : int64)->get();
  }
};

using Tensors = std::vector<Tensor>;

inline void convert(const Object& object, Tensor& tensor) { tensor = Tensor(object); }

// From Settings.
inline void convert(const Object& settings, Job& job) {
  unpack(settings, job.win_length, job.hop_length, job.n_fft, job.left_padding, job.count_offset, job.padding,
         job.remove_dc, job.compression, job.preemphasis, job.power, job.floor, job.signal_preemphasis,
         job.spectrum_epsilon, job.energy_epsilon, job.scale, job.time_major, job.mirrors_first_sample);
  const bool is_in_range = std::max({job.hop_length, -job.left_padding, -job.count_offset}) <= INT32_MAX &&
                           job.power > 0 && job.floor > 1e-37f &&
                           std::min(job.spectrum_epsilon, job.energy_epsilon) >= 0;
  require(job.has_sound_settings() && is_in_range, "These settings are impossible: %R.", settings.get());
  require((job.plan = find_plan(job.n_fft)), "The native kernel has no FFT of this size.");
}

// From Operands, whose waveform and lengths it leaves out.
void take_tables(Job& job, Tensors& operands);

inline Sequences sequences_of(Tensor& values, Tensor& lengths, int64_t channels) {
  const int64_t batch = values.size(0), frames = values.size(2);
  return {values.data("An input", {batch, channels, frames}), lengths.optional_data<int64_t>("lengths", {batch}), batch,
          channels, frames};
}

// Calls body(kernel, threads) without the interpreter's lock.
template <class Body>
void run_unlocked(const Body& body) {
  int threads;
  convert(torch->call(TORCHCEP_NAME(get_num_threads)), threads);
  std::exception_ptr failure;
  PyThreadState* const state = PyEval_SaveThread();
  try {
    body(kernels()[selected_kernel], threads);
  } catch (const std::exception&) {
    failure = std::current_exception();
  }
  try {
    PyEval_RestoreThread(state);
  } catch (...) {
    // At exit, Python before 3.14 ends a daemon thread by unwinding it, which would free objects without the lock.
    for (;;) std::this_thread::sleep_for(std::chrono::hours(1));
  }
  if (failure) std::rethrow_exception(failure);
}

// The functions for tails, streams and learned offsets; and those for resampling, spectra and the STFT loss.
extern PyMethodDef operation_methods[], signal_methods[];

}  // namespace torchcep

// The Python module, which kernels/cpu/ calls. A function that is given the result's gradient runs backward.
#include "../../src/common/threads.h"
#include "../afe/afe.h"
#include "../arrange/arrange.h"
#include "../degrade/degradation.h"
#include "binding.h"

namespace torchcep {

void take_tables(Job& job, Tensors& operands) {
  require(operands.size() == 7, "The fused operation has 7 operands.");
  Tensor &weights = operands[3], &exponents = operands[5], &matrix = operands[6];
  job.n_bands = weights.is_given() ? weights.size(0) : job.bins();
  job.n_features = matrix.is_given() ? matrix.size(0) : job.n_bands;
  job.window = operands[2].data("window", {job.win_length});
  job.weights = weights.optional_data("weights", {job.n_bands, job.bins()});
  job.spans = weights.is_given() ? operands[4].data<int64_t>("spans", {job.n_bands, 2}) : nullptr;
  require(job.compression < kRoot || exponents.is_given(), "A root needs exponents.");
  job.exponents = exponents.optional_data("exponents", {job.n_bands});
  job.matrix = matrix.optional_data("matrix", {job.n_features, job.n_bands});
}

namespace {

// Backward fills those of the four `gradients` that are not empty, in the order of KERNEL_GRADIENTS.
Object fused(Job& job, Tensors& operands, Tensor& grad, Tensors& gradients) {
  take_tables(job, operands);
  Tensor& waveform = operands[0];
  if (!waveform.holds<float>() && !(job.is_int16 = waveform.holds<int16_t>())) {
    waveform = Tensor(waveform.call(TORCHCEP_NAME(float)));
  }
  job.batch = waveform.size(0), job.samples = waveform.size(1), job.frames = job.count_frames(job.samples);
  const Shape given{job.batch, job.samples}, shape{job.batch, job.n_features, job.frames};
  if (job.is_int16) job.waveform = waveform.data<int16_t>("waveform", given, &job.row_stride);
  if (!job.is_int16) job.waveform = waveform.data("waveform", given, &job.row_stride);
  job.lengths = operands[1].optional_data<int64_t>("lengths", {job.batch});
  if (!grad.is_given()) {
    const Tensor features = operands[2].new_frames(shape, job.time_major);
    job.features = features.address();
    run_unlocked([&](const Kernel& kernel, int threads) { forward({job, prepare(job)}, kernel, threads); });
    return features;
  }
  const auto wanted = [&](size_t place, const Tensor& operand) {
    return gradients.at(place).size(0) ? gradients[place].data("A gradient", operand.shape) : nullptr;
  };
  job.grad_waveform = wanted(0, waveform), job.grad_weights = wanted(1, operands[3]);
  job.grad_exponents = wanted(2, operands[5]), job.grad_matrix = wanted(3, operands[6]);
  job.features = grad.frames_data(shape, job.time_major);
  run_unlocked([&](const Kernel& kernel, int threads) { backward({job, prepare(job)}, kernel, threads); });
  return Object();
}

Object arranged(Tensor& values, Tensor& lengths, int64_t frames, float fill, bool time_major) {
  const Sequences in = sequences_of(values, lengths, values.size(1));
  const Tensor result =
      values.new_empty(time_major ? Shape{in.batch, frames, in.channels} : Shape{in.batch, in.channels, frames});
  float* const out = result.address();
  run_unlocked([&](const Kernel&, int threads) { arrange(in, frames, fill, time_major, out, threads); });
  return result;
}

// `inputs` are the powers, their frames, the conditions and any recorded noise. `randoms` are the arrays of
// degrade::Mixing from its `starts` to its `flicker`, in the shapes that RandomNumbers gives for these powers.
Object mix(int64_t n_bands, int64_t tied, int64_t frames_per_knot, Tensors& inputs, Tensors& randoms, Tensor& grad,
           Tensor& grad_tables) {
  const Sequences in = sequences_of(inputs.at(0), inputs.at(1), n_bands);
  require(tied > 0 && frames_per_knot > 0 && in.batch % tied == 0, "The items cannot be tied in runs of that size.");
  const auto numbers = [&](size_t place) { return randoms.at(place).data("A random array", randoms[place].shape); };
  const auto width = [&](size_t place) { return randoms.at(place).size(1) - randoms.at(6).size(1) + 1; };
  const Shape &shape = inputs[0].shape, of_conditions{in.batch, degrade::kConditions, n_bands};
  const float* const recorded = inputs.size() > 3 ? inputs[3].data("The recorded noise", shape) : nullptr;
  const degrade::Mixing mixing{tied,       frames_per_knot, randoms.at(2).size(1),
                               width(3),   width(4),        inputs.at(2).data("The conditions", of_conditions),
                               numbers(0), numbers(1),      numbers(2),
                               numbers(3), numbers(4),      numbers(5),
                               numbers(6), recorded};
  const int64_t n_conditions = in.rows() * degrade::kConditions, n_recorded = recorded ? in.rows() * in.frames : 0;
  float* const tables = grad_tables.optional_data("The tables' gradient", {n_conditions + n_recorded});
  const degrade::Gradients gradients{grad.optional_data("The gradient", shape), tables,
                                     tables && recorded ? tables + n_conditions : nullptr};
  const Tensor result = inputs[0].new_empty(shape);
  float* const out = result.address();
  run_unlocked([&](const Kernel& kernel, int threads) {
    const degrade::Passes passes = degrade::passes_for(kernel);
    gradients.result ? passes.backward(in, mixing, gradients, out, threads) : passes.forward(in, mixing, out, threads);
  });
  return result;
}

// `samples` are (batch, 1, samples), and `tables` are in the order of afe::Tables.
Object afe_features(Tensor& samples, Tensor& lengths, Tensors& tables, bool is_wide_band, bool equalize) {
  const Sequences in = sequences_of(samples, lengths, 1);
  const auto at = [&](size_t place) { return tables.at(place).data<double>("A table", tables[place].shape); };
  const afe::Tables constants{at(0), at(1), at(2), at(3), at(4), at(5), at(6), at(7), at(8), at(9), at(10), at(11)};
  const Tensor result = samples.new_empty({in.batch, afe::kFeatures, afe::count_frames(in.frames, is_wide_band)});
  float* const out = result.address();
  run_unlocked([&](const Kernel&, int threads) { afe::features(in, constants, is_wide_band, equalize, out, threads); });
  return result;
}

Object product(Tensor& first, Tensor& second) {
  const int64_t rows = first.size(0), terms = first.size(1), columns = second.size(1);
  const float *left = first.data("A matrix", {rows, terms}), *right = second.data("A matrix", {terms, columns});
  const Tensor result = first.new_empty({rows, columns});
  float* const out = result.address();
  std::fill_n(out, rows * columns, 0.f);
  for (int64_t place = 0; place < rows * terms; ++place) {
    // The first factor is most often a lifter, which is diagonal.
    if (left[place] == 0) continue;
    for (int64_t column = 0; column < columns; ++column) {
      out[place / terms * columns + column] += left[place] * right[place % terms * columns + column];
    }
  }
  return result;
}

Object instruction_sets() {
  return tuple_of(kernels(), [](const Kernel& kernel) { return PyUnicode_FromString(kernel.name); });
}

Object select_kernel(size_t index) {
  require(index < kernels().size(), "No such instruction set.");
  return selected_kernel = index, Object();
}

Object instruction_set() { return Object(PyUnicode_FromString(kernels()[selected_kernel].name)); }

Object thread_pool() { return Object(PyUnicode_FromString(thread_pool_name())); }

PyMethodDef methods[] = {bound<fused>("fused"),
                         bound<arranged>("arranged"),
                         bound<mix>("mix"),
                         bound<afe_features>("afe"),
                         bound<product>("product"),
                         bound<instruction_sets>("instruction_sets"),
                         bound<select_kernel>("select"),
                         bound<instruction_set>("instruction_set"),
                         bound<thread_pool>("thread_pool"),
                         {}};

PyModuleDef module = {PyModuleDef_HEAD_INIT, "_kernel", nullptr, 0, methods, nullptr, nullptr, nullptr, nullptr};

}  // namespace
}  // namespace torchcep

PyMODINIT_FUNC PyInit__kernel() try {
  using namespace torchcep;
  torch = new Object(PyImport_ImportModule("torch"));
  const auto dtype = [](const char* name) { return new Object(PyObject_GetAttrString(torch->get(), name)); };
  float32 = dtype("float32"), float64 = dtype("float64"), int16 = dtype("int16"), int64 = dtype("int64");
  thread_pool_name();  // registers the fork handler before anyone can fork
  const Object made(PyModule_Create(&module));
  const bool has_failed =
      PyModule_AddFunctions(made.get(), operation_methods) || PyModule_AddFunctions(made.get(), signal_methods);
  return has_failed ? nullptr : Py_NewRef(made.get());
} catch (const torchcep::PythonError&) {
  return nullptr;
}

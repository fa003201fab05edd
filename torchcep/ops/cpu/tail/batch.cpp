#include "batch.h"

#include "../pages.h"
#include "../threads.h"
#include "schedule.h"

namespace torchcep::tail {
namespace {

// The steps write only to the rows that are theirs to write.
Rows rows_of(const float* batch, int64_t item, int64_t channels, int64_t frames) {
  return {const_cast<float*>(batch) + item * channels * frames, frames, 0};
}

void zero_padding(const Rows& rows, int64_t channels, int64_t length) {
  for (int64_t channel = 0; length < rows.stride && channel < channels; ++channel) {
    std::fill(rows.at(channel, length), rows.at(channel, rows.stride), 0.f);
  }
}

}  // namespace

void forward(const Graph& graph, const Sequences& in, const float* const* given, float* result, const Kernel& kernel,
             int threads) {
  const int64_t channels = output_channels(graph);
  const Schedule schedule = Schedule::for_forward(graph, in.frames);
  const Tables tables(schedule, given);
  threads = useful_threads(threads, in.batch, in.batch * channels * in.frames);
  const Scratch scratch(schedule.memory_size, threads);
  std::vector<Runner> runners(threads, Runner(schedule, tables, kernel));
  prefer_huge_pages(result, in.batch * channels * in.frames);
  parallel_for(threads, in.batch, [&](int64_t item, int worker) {
    const int64_t length = in.length_of(item);
    const Rows out = rows_of(result, item, channels, in.frames);
    runners[worker].take_item(scratch.of(worker), rows_of(in.values, item, in.channels, in.frames), out, length);
    if (length > 0) runners[worker].run_whole_item();
    zero_padding(out, channels, length);
  });
}

void backward(const Graph& graph, const Sequences& in, const float* const* given, const float* grad_result,
              float* grad_input, float* grad_tables, const Kernel& kernel, int threads) {
  const int64_t channels = output_channels(graph);
  const Schedule schedule = Schedule::for_backward(graph, in.frames);
  const Tables tables(schedule, given);
  threads = useful_threads(threads, in.batch, in.batch * channels * in.frames);
  const Scratch scratch(schedule.memory_size, threads);
  std::vector<Runner> runners(threads, Runner(schedule, tables, kernel));
  // Sums are kept for each item, so that any number of threads gives the same bits.
  std::vector<double> sums(in.batch * schedule.n_learned);
  prefer_huge_pages(grad_input, in.rows() * in.frames);
  parallel_for(threads, in.batch, [&](int64_t item, int worker) {
    const int64_t length = in.length_of(item);
    const Rows grad = rows_of(grad_input, item, in.channels, in.frames);
    zero_padding(grad, in.channels, length);
    if (length == 0) return;
    Runner& runner = runners[worker];
    runner.take_item(scratch.of(worker), rows_of(in.values, item, in.channels, in.frames), {}, length);
    runner.run_whole_item();
    runner.run_backward(grad, rows_of(grad_result, item, channels, in.frames), sums.data() + item * schedule.n_learned);
  });
  for (int64_t i = 0; grad_tables && i < schedule.n_learned; ++i) {
    double total = 0;
    for (int64_t item = 0; item < in.batch; ++item) total += sums[item * schedule.n_learned + i];
    grad_tables[i] = total;
  }
}

}  // namespace torchcep::tail

#include "batch.h"

#include "../common/pages.h"
#include "../common/threads.h"
#include "schedule.h"

namespace torchcep::tail {
namespace {

void zero_padding(const Rows& rows, int64_t channels, int64_t length, int64_t frames) {
  if (length == frames) return;
  if (rows.is_time_major()) return void(std::fill_n(rows.at(0, length), (frames - length) * channels, 0.f));
  for (int64_t channel = 0; channel < channels; ++channel) std::fill_n(rows.at(channel, length), frames - length, 0.f);
}

Rows input_rows(const Sequences& in, const float* values, int64_t item) {
  return Rows::of(values, item, in.channels, in.frames, false, 0);
}

// Whisper's tail, which treats all values alike and so can run along the rows, with no transposition.
bool limits_and_rescales(const Batch& batch) {
  const Graph& graph = batch.graph;
  const auto follows = [&](int64_t node, Kind kind) {
    const Node& own = graph[node];
    return own.kind == kind && own.sources[0].node == node - 1 && own.width == graph[0].width && !own.normalizes;
  };
  return !batch.time_major && graph.size() == 4 && follows(1, kLimitRange) && follows(2, kRescale) &&
         follows(3, kOutput);
}

void limit_and_rescale(const Graph& graph, float peak, const Rows& in, const Rows& out, int64_t length) {
  const float lowest = peak - graph[1].depth, scale = graph[2].scale, shift = graph[2].shift;
  for (int64_t channel = 0; channel < graph[0].width; ++channel) {
    const float* from = in.at(channel, 0);
    float* to = out.at(channel, 0);
    for (int64_t t = 0; t < length; ++t) to[t] = (from[t] > lowest ? from[t] : lowest) * scale + shift;
  }
}

}  // namespace

void forward(const Batch& batch, float* result, const Kernel& kernel, int threads) {
  const Sequences& in = batch.in;
  const Schedule schedule = Schedule::for_forward(batch.graph, in.frames);
  const int64_t channels = output_channels(batch.graph), frames = frames_at(schedule.output_period(), in.frames);
  const Tables tables(schedule, batch.tables);
  threads = useful_threads(threads, in.batch, in.batch * channels * frames);
  const Scratch scratch(schedule.memory_size, threads);
  std::vector<Runner> runners(threads, Runner(schedule, tables, kernel));
  prefer_huge_pages(result, in.batch * channels * frames);
  parallel_for(threads, in.batch, [&](int64_t item, int worker) {
    const int64_t length = in.length_of(item);
    const Rows out = Rows::of(result, item, channels, frames, batch.time_major, 0);
    const Rows given = input_rows(in, in.values, item);
    Runner& runner = runners[worker];
    runner.take_item(scratch.of(worker), given, out, length);
    if (length > 0 && limits_and_rescales(batch)) {
      limit_and_rescale(batch.graph, *runner.survey(1), given, out, length);
    } else if (length > 0) {
      runner.run_whole_item();
    }
    zero_padding(out, channels, frames_at(schedule.output_period(), length), frames);
  });
}

void backward(const Batch& batch, const float* grad_result, float* grad_input, float* grad_tables, const Kernel& kernel,
              int threads) {
  const Sequences& in = batch.in;
  const Schedule schedule = Schedule::for_backward(batch.graph, in.frames);
  const int64_t channels = output_channels(batch.graph), frames = frames_at(schedule.output_period(), in.frames);
  const Tables tables(schedule, batch.tables);
  threads = useful_threads(threads, in.batch, in.batch * channels * frames);
  const Scratch scratch(schedule.memory_size, threads);
  std::vector<Runner> runners(threads, Runner(schedule, tables, kernel));
  // Sums are kept for each item, so that any number of threads gives the same bits.
  std::vector<double> sums(in.batch * schedule.n_learned);
  prefer_huge_pages(grad_input, in.rows() * in.frames);
  parallel_for(threads, in.batch, [&](int64_t item, int worker) {
    const int64_t length = in.length_of(item);
    const Rows grad = input_rows(in, grad_input, item);
    zero_padding(grad, in.channels, length, in.frames);
    if (length == 0) return;
    Runner& runner = runners[worker];
    runner.take_item(scratch.of(worker), input_rows(in, in.values, item), {}, length);
    runner.run_whole_item();
    runner.run_backward(grad, Rows::of(grad_result, item, channels, frames, batch.time_major, 0),
                        sums.data() + item * schedule.n_learned);
  });
  for (int64_t i = 0; grad_tables && i < schedule.n_learned; ++i) {
    double total = 0;
    for (int64_t item = 0; item < in.batch; ++item) total += sums[item * schedule.n_learned + i];
    grad_tables[i] = total;
  }
}

}  // namespace torchcep::tail

#include "stream.h"

#include "../common/threads.h"

namespace torchcep {
namespace {

template <class Sample>
void copy_samples(const Chunk& chunk, int64_t item, float* to) {
  const Sample* from = static_cast<const Sample*>(chunk.values) + item * chunk.count;
  for (int64_t n = 0; n < chunk.count; ++n) to[n] = as_float(from[n]);
}

}  // namespace

Stream::Stream(std::optional<Analysis> analysis, tail::Graph graph, std::vector<const float*> tables, int64_t lookahead,
               bool time_major)
    : analysis_(analysis),
      time_major_(time_major),
      graph_(std::move(graph)),
      addresses_(std::move(tables)),
      schedule_(tail::Schedule::for_stream(graph_, lookahead)),
      tables_(schedule_, addresses_.data()) {}

// A window's worth stays for the reflection at the end, and one more sample for the signal's pre-emphasis.
int64_t Stream::held_size() const {
  return analysis_ ? std::max(analysis_->reach + analysis_->job.left_padding, analysis_->job.win_length) + 1 : 0;
}

int64_t Stream::frames_in(int64_t pushed, bool is_last) const {
  if (!analysis_ || pushed == 0) return pushed;
  const Job& job = analysis_->job;
  const int64_t offset = is_last ? job.count_offset : job.hop_length - analysis_->reach;
  return std::max<int64_t>(pushed + offset, 0) / job.hop_length;
}

int64_t Stream::frames_out(int64_t pushed, bool is_last) const {
  return tail::frames_at(schedule_.output_period(),
                         frames_in(pushed, is_last) - (is_last ? 0 : schedule_.output_delay));
}

void Stream::push(const StreamState& state, const Chunk& chunk, float* result, const Kernel& kernel,
                  int threads) const {
  if (!analysis_) return run_tail(state, chunk, static_cast<const float*>(chunk.values), result, kernel, threads);
  const int64_t total = state.pushed + chunk.count, capacity = held_size();
  const int64_t n_held = std::min(state.pushed, capacity), n_kept = std::min(total, capacity);
  const int64_t from = frames_in(state.pushed, false), to = frames_in(total, chunk.is_last);
  const bool has_tail = !graph_.empty();

  // The job sees the held samples and the chunk as an item, whose first frame is the stream's next one.
  Job job = analysis_->job;
  job.batch = state.batch, job.samples = job.row_stride = n_held + chunk.count, job.frames = to - from;
  job.left_padding -= from * job.hop_length - (state.pushed - n_held);
  job.count_offset = job.frames * job.hop_length - job.samples;
  job.time_major = time_major_ && !has_tail;
  const int64_t n_samples = job.batch * job.samples;
  const Scratch scratch(n_samples + (has_tail ? job.batch * job.n_features * job.frames : 0), 1);
  job.waveform = scratch.of(0), job.features = has_tail ? scratch.of(0) + n_samples : result;
  for (int64_t item = 0; item < job.batch; ++item) {
    float* samples = scratch.of(0) + item * job.samples;
    std::copy_n(state.held + item * capacity, n_held, samples);
    (chunk.is_int16 ? copy_samples<int16_t> : copy_samples<float>)(chunk, item, samples + n_held);
  }
  if (job.frames > 0) forward(job, kernel, threads);
  if (has_tail) run_tail(state, chunk, job.features, result, kernel, threads);

  // Last, so that running out of memory leaves the stream as it was.
  for (int64_t item = 0; item < job.batch; ++item) {
    std::copy_n(scratch.of(0) + (item + 1) * job.samples - n_kept, n_kept, state.held + item * capacity);
  }
}

void Stream::run_tail(const StreamState& state, const Chunk& chunk, const float* frames, float* result,
                      const Kernel& kernel, int threads) const {
  const int64_t total = state.pushed + chunk.count, n_in = graph_[0].width, n_out = tail::output_channels(graph_);
  const int64_t from = frames_in(state.pushed, false), to = frames_in(total, chunk.is_last);
  const int64_t first_out = frames_out(state.pushed, false), new_out = frames_out(total, chunk.is_last) - first_out;
  threads = useful_threads(threads, state.batch, state.batch * n_out * new_out);
  std::vector<tail::Runner> runners(threads, tail::Runner(schedule_, tables_, kernel));
  parallel_for(threads, state.batch, [&](int64_t item, int worker) {
    runners[worker].take_item(
        state.memory + item * memory_size(), tail::Rows::of(frames, item, n_in, to - from, false, from),
        tail::Rows::of(result, item, n_out, new_out, time_major_, first_out), chunk.is_last ? to : tail::kEndless);
    runners[worker].sweep(0, from, chunk.is_last ? to + schedule_.longest_delay : to);
  });
}

}  // namespace torchcep

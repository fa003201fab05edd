#include "stream.h"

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
      tables_(schedule_, addresses_.data()) {
  if (!analysis_) return;
  for (const Job& job : analysis_->jobs) prepared_.push_back(prepare(job));
}

// A window's worth stays for the reflection at the end, and one more sample for the signal's pre-emphasis.
int64_t Stream::held_size() const {
  if (!analysis_) return 0;
  const Job& job = analysis_->jobs[0];
  return std::max(analysis_->reach + job.left_padding, job.win_length) + 1;
}

int64_t Stream::frames_in(int64_t pushed, bool is_last) const {
  if (!analysis_ || pushed == 0) return pushed;
  const Job& job = analysis_->jobs[0];
  const int64_t offset = is_last ? job.count_offset : job.hop_length - analysis_->reach;
  return std::max<int64_t>(pushed + offset, 0) / job.hop_length;
}

int64_t Stream::frames_out(int64_t pushed, bool is_last) const {
  return tail::frames_at(schedule_.output_period(),
                         frames_in(pushed, is_last) - (is_last ? 0 : schedule_.output_delay));
}

Workspace Stream::workspace(int64_t batch, int64_t count, const Kernel& kernel, int threads) const {
  int64_t samples = 0, frames = count, tile = 0;
  if (analysis_) {
    const Job& job = analysis_->jobs[0];
    samples = held_size() + count, frames = (count + analysis_->reach + job.count_offset) / job.hop_length + 1;
    for (const Prepared& each : prepared_) tile = std::max(tile, each.offsets.total * kernel.lanes);
  }
  const bool feeds_tail = analysis_ && !graph_.empty();
  const int n_runners = useful_threads(threads, batch, batch * tail::output_channels(graph_) * frames);
  return {kernel,
          threads,
          Scratch(batch * samples, 1),
          Scratch(feeds_tail ? batch * graph_[0].width * frames : 0, 1),
          Scratch(tile, 1),
          std::vector<tail::Runner>(n_runners, tail::Runner(schedule_, tables_, kernel))};
}

void Stream::push(const StreamState& state, const Chunk& chunk, float* result, Workspace& workspace) const {
  if (!analysis_) return run_tail(state, chunk, static_cast<const float*>(chunk.values), result, workspace);
  const int64_t total = state.pushed + chunk.count, capacity = held_size();
  const int64_t n_held = std::min(state.pushed, capacity), n_kept = std::min(total, capacity);
  const int64_t from = frames_in(state.pushed, false), n_frames = frames_in(total, chunk.is_last) - from;
  const int64_t n_samples = n_held + chunk.count;
  const bool has_tail = !graph_.empty();
  float* const samples = workspace.samples.of(0);
  for (int64_t item = 0; item < state.batch; ++item) {
    std::copy_n(state.held + item * capacity, n_held, samples + item * n_samples);
    (chunk.is_int16 ? copy_samples<int16_t> : copy_samples<float>)(chunk, item, samples + item * n_samples + n_held);
  }

  float* features = has_tail ? workspace.frames.of(0) : result;
  for (size_t index = 0; n_frames > 0 && index < prepared_.size(); ++index) {
    // The job sees the held samples and the chunk as an item, whose first frame is the stream's next one.
    Job job = analysis_->jobs[index];
    job.batch = state.batch, job.samples = job.row_stride = n_samples, job.frames = n_frames;
    job.left_padding -= from * job.hop_length - (state.pushed - n_held);
    job.count_offset = n_frames * job.hop_length - n_samples;
    job.time_major = time_major_ && !has_tail;
    job.waveform = samples, job.features = features;
    const Work work{job, prepared_[index]};
    if (useful_threads(workspace.threads, workspace.threads, job.batch * n_frames * job.n_fft) > 1) {
      forward(work, workspace.kernel, workspace.threads);
    } else {
      workspace.kernel.forward(work, Run{0, 0, job.batch * n_frames}, workspace.tile.of(0));
    }
    features += job.n_features * n_frames;
  }
  if (has_tail) run_tail(state, chunk, workspace.frames.of(0), result, workspace);

  // Last, so that running out of memory leaves the stream as it was.
  for (int64_t item = 0; item < state.batch; ++item) {
    std::copy_n(samples + (item + 1) * n_samples - n_kept, n_kept, state.held + item * capacity);
  }
}

void Stream::run_tail(const StreamState& state, const Chunk& chunk, const float* frames, float* result,
                      Workspace& workspace) const {
  const int64_t total = state.pushed + chunk.count, n_in = graph_[0].width, n_out = tail::output_channels(graph_);
  const int64_t from = frames_in(state.pushed, false), to = frames_in(total, chunk.is_last);
  const int64_t first_out = frames_out(state.pushed, false), new_out = frames_out(total, chunk.is_last) - first_out;
  std::vector<tail::Runner>& runners = workspace.runners;
  const int threads = useful_threads(runners.size(), state.batch, state.batch * n_out * new_out);
  parallel_for(threads, state.batch, [&](int64_t item, int worker) {
    runners[worker].take_item(
        state.memory + item * memory_size(), tail::Rows::of(frames, item, n_in, to - from, false, from),
        tail::Rows::of(result, item, n_out, new_out, time_major_, first_out), chunk.is_last ? to : tail::kEndless);
    runners[worker].sweep(0, from, chunk.is_last ? to + schedule_.longest_delay : to);
  });
}

}  // namespace torchcep

#include "stream.h"

#include "threads.h"

namespace torchcep {
namespace {

// More frames than any stream has, with room to add a filter's reach.
constexpr int64_t kEndless = INT64_MAX / 2;

template <class Sample>
void copy_samples(const Chunk& chunk, int64_t item, float* to) {
  const Sample* from = static_cast<const Sample*>(chunk.samples) + item * chunk.count;
  for (int64_t n = 0; n < chunk.count; ++n) to[n] = as_float(from[n]);
}

}  // namespace

Stream::Stream(const Job& job, tail::Graph graph, std::vector<const float*> tables, int64_t reach, int64_t lookahead)
    : job_(job),
      reach_(reach),
      graph_(std::move(graph)),
      addresses_(std::move(tables)),
      schedule_(tail::Schedule::for_stream(graph_, lookahead)),
      tables_(schedule_, addresses_.data()) {}

int64_t Stream::frames_analyzed(int64_t samples, bool is_last) const {
  const int64_t offset = is_last ? job_.count_offset : job_.hop_length - reach_;
  return samples == 0 ? 0 : std::max<int64_t>(samples + offset, 0) / job_.hop_length;
}

int64_t Stream::frames_out(int64_t samples, bool is_last) const {
  return std::max<int64_t>(frames_analyzed(samples, is_last) - (is_last ? 0 : schedule_.output_delay), 0);
}

void Stream::push(const StreamState& state, const Chunk& chunk, float* result, const Kernel& kernel,
                  int threads) const {
  const int64_t total = state.pushed + chunk.count;
  const int64_t n_held = std::min(state.pushed, held_size()), n_kept = std::min(total, held_size());
  const int64_t from = frames_analyzed(state.pushed, false), to = frames_analyzed(total, chunk.is_last);

  // The job sees the held samples and the chunk as an item, whose first frame is the stream's next one.
  Job job = job_;
  job.batch = state.batch, job.samples = job.row_stride = n_held + chunk.count, job.frames = to - from;
  job.left_padding -= from * job.hop_length - (state.pushed - n_held);
  job.count_offset = job.frames * job.hop_length - job.samples;
  const int64_t n_samples = job.batch * job.samples, n_analyzed = job.n_features * job.frames;
  const Scratch scratch(n_samples + (graph_.empty() ? 0 : job.batch * n_analyzed), 1);
  job.waveform = scratch.of(0), job.features = graph_.empty() ? result : scratch.of(0) + n_samples;
  for (int64_t item = 0; item < job.batch; ++item) {
    float* samples = scratch.of(0) + item * job.samples;
    std::copy_n(state.held + item * held_size(), n_held, samples);
    (chunk.is_int16 ? copy_samples<int16_t> : copy_samples<float>)(chunk, item, samples + n_held);
  }
  if (job.frames > 0) forward(job, kernel, threads);

  if (!graph_.empty()) {
    const int64_t first_out = frames_out(state.pushed, false), n_out = frames_out(total, chunk.is_last) - first_out;
    const int64_t n_results = tail::output_channels(graph_) * n_out;
    threads = useful_threads(threads, job.batch, job.batch * n_results);
    std::vector<tail::Runner> runners(threads, tail::Runner(schedule_, tables_, kernel));
    parallel_for(threads, job.batch, [&](int64_t item, int worker) {
      runners[worker].take_item(state.memory + item * memory_size(),
                                {job.features + item * n_analyzed, job.frames, from},
                                {result + item * n_results, n_out, first_out}, chunk.is_last ? to : kEndless);
      runners[worker].sweep(0, from, chunk.is_last ? to + schedule_.longest_delay : to);
    });
  }
  // Last, so that running out of memory leaves the stream as it was.
  for (int64_t item = 0; item < job.batch; ++item) {
    std::copy_n(scratch.of(0) + (item + 1) * job.samples - n_kept, n_kept, state.held + item * held_size());
  }
}

}  // namespace torchcep

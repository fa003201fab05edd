// The fused operation and a tail, or a tail alone, on input that arrives in chunks.
#pragma once

#include <optional>

#include "../common/threads.h"
#include "../tail/schedule.h"

namespace torchcep {

// All that changes from chunk to chunk. It lies in the caller's memory, so that the caller can copy and store it.
struct StreamState {
  int64_t batch, pushed;  // the items, and the samples (or frames) that each has been given
  float* held;            // (batch, held_size): the latest of those samples
  float* memory;          // (batch, memory_size): the tail's ring buffers
};

struct Chunk {
  const void* values;  // (batch, count) samples; or, for a tail alone, (batch, channels, count) frames
  int64_t count;
  int is_int16, is_last;
};

// A stream's fused operations, which give frame t once there are t * hop_length + reach samples.
struct Analysis {
  // Their settings, and the sizes and addresses of their tables. Several must frame alike, and need a tail and a batch
  // of one. The tail gets their features one after another.
  std::vector<Job> jobs;
  int64_t reach;
};

// The memory that a push needs and does not keep. With one thread, a push allocates nothing else.
struct Workspace {
  const Kernel& kernel;
  int threads;
  Scratch samples, frames, tile;
  std::vector<tail::Runner> runners;
};

class Stream {
 public:
  // An empty graph means no tail. The tail's frames wait for `lookahead` more of its input frames.
  Stream(std::optional<Analysis> analysis, tail::Graph graph, std::vector<const float*> tables, int64_t lookahead,
         bool time_major);
  Stream(const Stream&) = delete;

  int64_t held_size() const;
  int64_t memory_size() const { return schedule_.memory_size; }

  // The frames that have come out in all, once so much has been pushed.
  int64_t frames_out(int64_t pushed, bool is_last) const;

  // The frames that a chunk of `count` adds to those.
  int64_t new_frames(int64_t pushed, int64_t count, bool is_last) const {
    return frames_out(pushed + count, is_last) - frames_out(pushed, false);
  }

  // For chunks of up to `count`.
  Workspace workspace(int64_t batch, int64_t count, const Kernel& kernel, int threads) const;

  // `result` is (batch, channels, the frames that this chunk adds to frames_out), or time-major.
  void push(const StreamState& state, const Chunk& chunk, float* result, Workspace& workspace) const;

 private:
  // The frames that have reached the tail.
  int64_t frames_in(int64_t pushed, bool is_last) const;

  // `frames` are (batch, channels, the frames that this chunk adds to frames_in).
  void run_tail(const StreamState& state, const Chunk& chunk, const float* frames, float* result,
                Workspace& workspace) const;

  const std::optional<Analysis> analysis_;
  std::vector<Prepared> prepared_;
  const bool time_major_;
  const tail::Graph graph_;
  const std::vector<const float*> addresses_;
  const tail::Schedule schedule_;
  const tail::Tables tables_;
};

}  // namespace torchcep

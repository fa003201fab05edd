// The fused operation and a tail, on audio that arrives in chunks.
#pragma once

#include "tail/schedule.h"

namespace torchcep {

// All that changes is in the caller's memory, which can so be copied and pickled.
struct StreamState {
  int64_t batch, pushed;  // the items, and the samples that each has been given
  float* held;            // (batch, held_size): the latest of those samples
  float* memory;          // (batch, memory_size): the rings of the tail
};

struct Chunk {
  const void* samples;  // (batch, count)
  int64_t count;
  int is_int16, is_last;
};

class Stream {
 public:
  // `job` has the settings, the sizes of the tables and their addresses. An empty graph means no tail. The fused
  // operation gives frame t once there are t * hop_length + reach samples, and the tail `lookahead` frames later.
  Stream(const Job& job, tail::Graph graph, std::vector<const float*> tables, int64_t reach, int64_t lookahead);
  Stream(const Stream&) = delete;

  // A window's worth stays for the reflection at the end, and one more sample for the signal's pre-emphasis.
  int64_t held_size() const { return std::max(reach_ + job_.left_padding, job_.win_length) + 1; }
  int64_t memory_size() const { return schedule_.memory_size; }

  // The frames that have come out in all, once there have been so many samples.
  int64_t frames_out(int64_t samples, bool is_last) const;

  // `result` is (batch, channels, the frames that this chunk adds to frames_out).
  void push(const StreamState& state, const Chunk& chunk, float* result, const Kernel& kernel, int threads) const;

 private:
  int64_t frames_analyzed(int64_t samples, bool is_last) const;

  const Job job_;
  const int64_t reach_;
  const tail::Graph graph_;
  const std::vector<const float*> addresses_;
  const tail::Schedule schedule_;
  const tail::Tables tables_;
};

}  // namespace torchcep

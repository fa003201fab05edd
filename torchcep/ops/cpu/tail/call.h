// What a step is given. Frames lie one after another, so each vector lane holds one channel.
#pragma once

#include "graph.h"

namespace torchcep::tail {

// Rows are padded for the widest vectors, so that a stream's state suits any processor. The padding may hold anything.
inline int64_t padded(int64_t channels) { return (channels + 15) / 16 * 16; }

// The frames that go through all steps together.
constexpr int64_t kBlock = 64;

// A node's frames: all of them, or a ring of the latest. A row is its result, then whatever else it keeps.
struct Track {
  float* values;
  int64_t stride, mask;

  float* row(int64_t frame) const { return values + (frame & mask) * stride; }
};

// An item's (channels, frames) in the caller's memory, whose first column is the frame `origin`.
struct Rows {
  float* values;
  int64_t stride, origin;

  float* at(int64_t channel, int64_t frame) const { return values + channel * stride + (frame - origin); }
};

struct Call {
  const Node& node;
  int64_t from, to;  // the frames to work on
  int64_t length;    // the item's frames; in a stream that has not ended, more than any
  const Track* tracks;
  Track out;
  const float* const* tables;  // from its first on
  const float* matrix;         // padded: a row for each input channel, then one for each output channel
  float* state;
  Rows input, result;  // in backward, their gradients

  // For backward, which works on a whole item, and adds to the gradients of the sources and of the learned tables.
  const Track* grads;
  Track grad_out;
  double* grad_tables;

  Track in(int source = 0) const { return tracks[node.sources[source].node]; }
  Track grad_in(int source = 0) const { return grads[node.sources[source].node]; }
};

// A step that needs the whole item does that part in `survey`, before any `forward`. An output does it after.
struct StepCode {
  void (*forward)(const Call&);
  void (*backward)(const Call&);
  void (*survey)(const Call&);
};

// The steps by their kind, as built for the instruction set of this kernel.
const StepCode* steps_for(const Kernel& kernel);

// The rows that a node keeps beside its result, for its next frame or for backward.
inline int64_t kept_rows(const Node& node) {
  if (node.kind == kSlidingNormalize || node.kind == kSpeechShare) return 3;
  return node.kind == kPcen || node.kind == kRunningPower;
}

// Up to this many frames are ranked by a sorting network, and more by their digits, which takes linear time.
constexpr int64_t kMostFramesInLanes = 4096;

// The floats of its `state`.
inline int64_t state_size(const Node& node, int64_t frames) {
  const int64_t row = padded(node.width);
  switch (node.kind) {
    case kNormalize:
    case kOverMean: return 6 * row;
    case kRanks:
      return 4 * row + 6 * padded(frames * (node.pooled ? node.width : 1)) +
             32 * padded(std::min(frames, kMostFramesInLanes));
    case kSlidingNormalize: return 4 * row * (node.window + 1);
    default: return 0;
  }
}

}  // namespace torchcep::tail

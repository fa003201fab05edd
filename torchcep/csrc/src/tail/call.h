// What a node's code is given. Frames lie one after another, so each vector lane holds one channel.
#pragma once

#include "graph.h"

namespace torchcep::tail {

// The input frames that go through all nodes together.
constexpr int64_t kBlock = 64;

// A node's frames: all of them, or a ring buffer of the latest. A row is its result, then whatever else it keeps.
struct Track {
  float* values;
  int64_t stride, mask;

  float* row(int64_t frame) const { return values + (frame & mask) * stride; }
};

// An item's frames in the caller's memory, from the frame `origin` on. One of the two strides is 1.
struct Rows {
  float* values;
  int64_t channel_stride, frame_stride, origin;

  // One item of a contiguous (batch, channels, frames), or of a (batch, frames, channels) if it is time-major.
  static Rows of(const float* batch, int64_t item, int64_t channels, int64_t frames, bool time_major, int64_t origin) {
    float* values = const_cast<float*>(batch) + item * channels * frames;
    return time_major ? Rows{values, 1, channels, origin} : Rows{values, frames, 1, origin};
  }

  bool is_time_major() const { return channel_stride == 1; }

  float* at(int64_t channel, int64_t frame) const {
    return values + channel * channel_stride + (frame - origin) * frame_stride;
  }
};

struct Call {
  const Node& node;
  int64_t from, to;  // the frames to work on, at the node's own frame rate
  // The item's frames, at that rate and at its source's. A stream that has not ended has more than any.
  int64_t length, source_length;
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

// A node that needs the whole item reads it in `survey`, before any `forward`. An output's survey runs last.
struct NodeCode {
  Kind kind;
  void (*forward)(const Call&);
  void (*backward)(const Call&);
  void (*survey)(const Call&);
};

// The code of each kind, as built for the instruction set of this kernel.
const NodeCode* node_code(const Kernel& kernel);

}  // namespace torchcep::tail

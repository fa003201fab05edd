// When each node of a graph runs, and where its frames lie.
//
// An item's frames pass through all nodes a block at a time, each node as far behind the input as its sources'
// look-ahead demands. So a node holds only a ring buffer of its latest frames, and a stream is the same work with
// pauses.
// A node that needs the whole item begins a new phase, and what it reads is held whole.
#pragma once

#include "call.h"

namespace torchcep::tail {

constexpr int64_t kEveryFrame = INT64_MAX;
// More frames than any stream has, with room to add a node's delay.
constexpr int64_t kEndless = INT64_MAX / 2;

class Schedule {
 public:
  // For items of at most so many frames.
  static Schedule for_forward(const Graph& graph, int64_t frames);
  static Schedule for_backward(const Graph& graph, int64_t frames);
  // Every output runs `lookahead` frames behind the input, or further if it must.
  static Schedule for_stream(const Graph& graph, int64_t lookahead);

  struct Place {
    int64_t phase = 0;
    int64_t period = 1, delay = 0;           // its frame t is final once the input has passed frame t * period + delay
    int64_t rows = 0, mask = 0, stride = 0;  // of its Track
    int64_t track = 0, state = 0;            // offsets into an item's memory
    int64_t state_size = 0, matrix = 0, grad_tables = 0;
    bool is_run = true;  // backward runs a node forward only if some node's backward reads the result
    int64_t grad = 0, grad_begins_at = -1;  // its gradient's offset, and the node whose backward first needs it
  };

  int64_t output_period() const { return places.empty() ? 1 : places.back().period; }

  const Graph& graph;
  std::vector<Place> places;
  int64_t block, n_phases = 1, longest_delay = 0, output_delay = 0;
  int64_t memory_size = 0, matrix_size = 0, n_learned = 0;  // in floats

 private:
  Schedule(const Graph& graph, int64_t block);
  void lay_out(int64_t frames);
  void lay_out_gradients(int64_t frames, const std::vector<int64_t>& last_readers);
};

// A graph's tables, with each matrix laid out as the nodes read it.
struct Tables {
  const float* const* given;
  std::vector<float> matrices;

  Tables(const Schedule& schedule, const float* const* given);
};

// Works on one item after another.
class Runner {
 public:
  Runner(const Schedule& schedule, const Tables& tables, const Kernel& kernel);

  // `length` is the input's frames, or kEndless in a stream that has not ended.
  void take_item(float* memory, const Rows& input, const Rows& result, int64_t length);

  // Moves a phase on, from when the input had given `from` frames to when it has given `to`. To finish an item, `to`
  // goes past its length by the longest delay.
  void sweep(int64_t phase, int64_t from, int64_t to);

  void run_whole_item();
  // Lets one node read the whole item, and returns the state that it leaves.
  const float* survey(size_t index);

  // After run_whole_item, on rows that are gradients. Adds to `grad_tables`.
  void run_backward(const Rows& grad_input, const Rows& grad_result, double* grad_tables);

 private:
  // For the node's frames that become final as the input goes from `from` frames to `to`.
  Call call_of(size_t node, int64_t from, int64_t to) const;
  Call call_on_whole_item(size_t node) const { return call_of(node, 0, kEndless); }

  const Schedule& schedule_;
  const Tables& tables_;
  const NodeCode* code_;
  std::vector<Track> tracks_, grads_;
  float* memory_ = nullptr;
  Rows input_{}, result_{};
  int64_t length_ = 0;
};

}  // namespace torchcep::tail

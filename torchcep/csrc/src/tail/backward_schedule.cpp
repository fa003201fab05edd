// Backward takes one node after another, from the last, over the whole item. So it holds only the values that some
// node still has to read, and a gradient takes the place of whatever is no longer needed.
#include "schedule.h"

namespace torchcep::tail {
namespace {

constexpr int64_t kNobody = INT64_MAX;

// An item's memory, in stretches that are each in use until some node's backward has run.
class Memory {
 public:
  void hold(int64_t offset, int64_t size, int64_t last_user) {
    auto is_later = [&](const Stretch& other) { return other.offset > offset; };
    if (size) held_.insert(std::find_if(held_.begin(), held_.end(), is_later), {offset, size, last_user});
  }

  // The first gap of that size, by the time of this node's backward.
  int64_t room_for(int64_t size, int64_t node) const {
    int64_t offset = 0;
    for (const Stretch& stretch : held_) {
      if (stretch.last_user > node) continue;
      if (stretch.offset - offset >= size) break;
      offset = stretch.offset + stretch.size;
    }
    return offset;
  }

 private:
  struct Stretch {
    int64_t offset, size, last_user;
  };
  std::vector<Stretch> held_;  // by their offsets
};

}  // namespace

Schedule Schedule::for_backward(const Graph& graph, int64_t frames) {
  Schedule schedule(graph, kBlock);
  std::vector<int64_t> last_readers(graph.size(), kNobody);
  for (Place& place : schedule.places) place.is_run = false;
  for (int64_t index = graph.size() - 1; index >= 0; --index) {
    const Node& node = graph[index];
    Place& place = schedule.places[index];
    if (node.has(kSavesResult)) last_readers[index] = index;
    if (last_readers[index] != kNobody) place.is_run = true, place.rows = kEveryFrame;
    for (const Slice& slice : node.sources) {
      if (node.has(kSavesSources)) last_readers[slice.node] = index;
      schedule.places[slice.node].is_run |= place.is_run;
    }
  }
  schedule.lay_out(frames);
  schedule.lay_out_gradients(frames, last_readers);
  return schedule;
}

void Schedule::lay_out_gradients(int64_t frames, const std::vector<int64_t>& last_readers) {
  Memory memory;
  for (size_t index = 0; index < graph.size(); ++index) {
    memory.hold(places[index].track, places[index].rows * places[index].stride, last_readers[index]);
    memory.hold(places[index].state, places[index].state_size, index);
  }
  for (int64_t index = graph.size() - 1; index >= 0; --index) {
    auto begin_gradient = [&](int64_t node) {
      Place& place = places[node];
      if (place.grad_begins_at >= 0) return;
      const int64_t size = frames_at(place.period, frames) * padded(graph[node].width);
      place.grad_begins_at = index, place.grad = memory.room_for(size, index);
      memory.hold(place.grad, size, node);
      memory_size = std::max(memory_size, place.grad + size);
    };
    if (graph[index].kind != kOutput) begin_gradient(index);
    for (const Slice& slice : graph[index].sources) begin_gradient(slice.node);
  }
}

}  // namespace torchcep::tail

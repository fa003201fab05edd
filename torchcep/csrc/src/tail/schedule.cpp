#include "schedule.h"

namespace torchcep::tail {
namespace {

// Short, since each stream of a batch has ring buffers of its own.
constexpr int64_t kStreamBlock = 8;

int64_t next_power_of_two(int64_t count) {
  int64_t power = 1;
  while (power < count) power *= 2;
  return power;
}

}  // namespace

Schedule::Schedule(const Graph& graph, int64_t block) : graph(graph), places(graph.size()), block(block) {
  const std::vector<int64_t> periods = periods_of(graph);
  for (size_t index = 0; index < graph.size(); ++index) {
    const Node& node = graph[index];
    Place& place = places[index];
    place.period = periods[index];
    for (const Slice& slice : node.sources) {
      const bool waits = node.has(kWholeItem) && !(node.has(kSurveysInput) && slice.node == 0);
      place.phase = std::max(place.phase, places[slice.node].phase + waits);
    }
    for (const Slice& slice : node.sources) {
      const Place& source = places[slice.node];
      if (source.phase == place.phase) place.delay = std::max(place.delay, source.delay + node.after * source.period);
    }
    n_phases = std::max(n_phases, place.phase + 1);
    longest_delay = std::max(longest_delay, place.delay);
    if (node.kind == kOutput) output_delay = std::max(output_delay, place.delay);
  }
}

void Schedule::lay_out(int64_t frames) {
  for (size_t index = 0; index < graph.size(); ++index) {
    const Node& node = graph[index];
    Place& place = places[index];
    if (!place.is_run) continue;
    const int64_t own_rows = node.has(kSurveyWrites) ? kEveryFrame : frames_at(place.period, block);
    place.rows = node.kind == kOutput ? 0 : std::max(place.rows, own_rows);
    for (const Slice& slice : node.sources) {
      Place& source = places[slice.node];
      const int64_t span = frames_at(source.period, block + place.delay - source.delay) + node.before;
      source.rows = std::max(source.rows, source.phase == place.phase ? span : kEveryFrame);
    }
  }
  auto reserve = [](int64_t& total, int64_t size) { return (total += size) - size; };
  for (size_t index = 0; index < graph.size(); ++index) {
    const Node& node = graph[index];
    Place& place = places[index];
    const int64_t own_frames = frames_at(place.period, frames);
    const bool is_ring = place.rows < own_frames && place.rows > 0;
    place.rows = is_ring ? next_power_of_two(place.rows) : std::min(place.rows, own_frames);
    place.mask = is_ring ? place.rows - 1 : -1;
    place.stride = (1 + node.traits().kept_rows) * padded(node.width);
    place.track = reserve(memory_size, place.rows * place.stride);
    place.grad_tables = reserve(n_learned, node.has(kLearns) ? node.traits().n_tables * node.table_size() : 0);
    if (node.kind != kMatrix) continue;
    const int64_t n_in = node.sources[0].size;
    place.matrix = reserve(matrix_size, n_in * padded(node.width) + node.width * padded(n_in));
  }
  for (size_t index = 0; index < graph.size(); ++index) {
    Place& place = places[index];
    place.state_size = graph[index].traits().state_size(graph[index], frames_at(place.period, frames));
    place.state = reserve(memory_size, place.state_size);
  }
}

Schedule Schedule::for_forward(const Graph& graph, int64_t frames) {
  Schedule schedule(graph, kBlock);
  schedule.lay_out(frames);
  return schedule;
}

Schedule Schedule::for_stream(const Graph& graph, int64_t lookahead) {
  Schedule schedule(graph, kStreamBlock);
  schedule.output_delay = std::max(schedule.output_delay, lookahead);
  schedule.longest_delay = std::max(schedule.longest_delay, lookahead);
  for (size_t index = 0; index < graph.size(); ++index) {
    if (graph[index].kind == kOutput) schedule.places[index].delay = schedule.output_delay;
  }
  schedule.lay_out(kEveryFrame);
  return schedule;
}

Tables::Tables(const Schedule& schedule, const float* const* given) : given(given), matrices(schedule.matrix_size) {
  for (size_t index = 0; index < schedule.graph.size(); ++index) {
    const Node& node = schedule.graph[index];
    if (node.kind != kMatrix) continue;
    const int64_t n_in = node.sources[0].size, n_out = node.width;
    float *by_input = matrices.data() + schedule.places[index].matrix, *by_output = by_input + n_in * padded(n_out);
    for (int64_t row = 0; row < n_out; ++row) {
      const float* weights = given[node.table] + row * n_in;
      std::copy_n(weights, n_in, by_output + row * padded(n_in));
      for (int64_t column = 0; column < n_in; ++column) by_input[column * padded(n_out) + row] = weights[column];
    }
  }
}

Runner::Runner(const Schedule& schedule, const Tables& tables, const Kernel& kernel)
    : schedule_(schedule),
      tables_(tables),
      code_(node_code(kernel)),
      tracks_(schedule.places.size()),
      grads_(schedule.places.size()) {}

void Runner::take_item(float* memory, const Rows& input, const Rows& result, int64_t length) {
  memory_ = memory, input_ = input, result_ = result, length_ = length;
  for (size_t index = 0; index < tracks_.size(); ++index) {
    const Schedule::Place& place = schedule_.places[index];
    tracks_[index] = {memory + place.track, place.stride, place.mask};
  }
}

Call Runner::call_of(size_t index, int64_t from, int64_t to) const {
  const Node& node = schedule_.graph[index];
  const Schedule::Place& place = schedule_.places[index];
  const int64_t length = frames_at(place.period, length_);
  const int64_t source_length = node.stride == 1 ? length : frames_at(place.period / node.stride, length_);
  // clang-format off
  return {node, frames_at(place.period, from - place.delay), std::min(frames_at(place.period, to - place.delay), length),
          length, source_length, tracks_.data(), tracks_[index],
          tables_.given + node.table, tables_.matrices.data() + place.matrix, memory_ + place.state, input_, result_,
          grads_.data(), grads_[index], nullptr};
  // clang-format on
}

void Runner::sweep(int64_t phase, int64_t from, int64_t to) {
  for (int64_t next; from < to; from = next) {
    next = std::min(from + schedule_.block, to);
    for (size_t index = 0; index < tracks_.size(); ++index) {
      const Schedule::Place& place = schedule_.places[index];
      if (place.phase != phase || !place.is_run) continue;
      const Call call = call_of(index, from, next);
      if (call.from < call.to) code_[call.node.kind].forward(call);
    }
  }
}

const float* Runner::survey(size_t index) {
  const Call call = call_on_whole_item(index);
  code_[call.node.kind].survey(call);
  return call.state;
}

void Runner::run_whole_item() {
  const Graph& graph = schedule_.graph;
  for (int64_t phase = 0; phase < schedule_.n_phases; ++phase) {
    for (size_t index = 0; index < graph.size(); ++index) {
      const Node& node = graph[index];
      const Schedule::Place& place = schedule_.places[index];
      if (!node.has(kWholeItem) || place.phase != phase) continue;
      // Backward reads the statistics that a survey leaves, even where nothing reads the node's result.
      if (place.is_run || !node.has(kSurveyWrites)) survey(index);
    }
    sweep(phase, 0, length_ + schedule_.longest_delay);
  }
  for (size_t index = 0; index < graph.size(); ++index) {
    if (graph[index].normalizes) survey(index);
  }
}

void Runner::run_backward(const Rows& grad_input, const Rows& grad_result, double* grad_tables) {
  input_ = grad_input, result_ = grad_result;
  for (int64_t index = grads_.size() - 1; index >= 0; --index) {
    for (int64_t node = 0; node <= index; ++node) {
      if (schedule_.places[node].grad_begins_at != index) continue;
      grads_[node] = {memory_ + schedule_.places[node].grad, padded(schedule_.graph[node].width), -1};
      std::fill_n(grads_[node].values, frames_at(schedule_.places[node].period, length_) * grads_[node].stride, 0.f);
    }
    Call call = call_on_whole_item(index);
    call.grad_tables = grad_tables + schedule_.places[index].grad_tables;
    code_[call.node.kind].backward(call);
  }
}

}  // namespace torchcep::tail

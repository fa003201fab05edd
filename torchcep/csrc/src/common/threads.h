// Sharing tasks among threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <memory>

#include "thread_pools.h"

namespace torchcep {

inline int useful_threads(int threads, int64_t tasks, int64_t values) {
  return int(std::max<int64_t>(std::min<int64_t>({threads, tasks, values / values_per_thread()}), 1));
}

// So many floats for each thread, on cache lines of their own, and with any contents.
class Scratch {
 public:
  // With 32-bit sizes, too large a request must fail, and not wrap around.
  Scratch(int64_t floats, int threads)
      : stride_((floats / kLine + 2) * kLine),
        memory_(new float[size_t(std::min<uint64_t>(stride_ * threads + kLine, SIZE_MAX))]) {}

  float* of(int worker) const {
    const auto past_line = reinterpret_cast<uintptr_t>(memory_.get()) / sizeof(float) % kLine;
    return memory_.get() + (kLine - past_line) + worker * stride_;
  }

 private:
  static constexpr int64_t kLine = 16;
  int64_t stride_;
  std::unique_ptr<float[]> memory_;
};

// Calls body(task, worker) for each task, with worker < threads. The body must not throw.
template <class Body>
void parallel_for(int threads, int64_t tasks, const Body& body) {
  std::atomic<int64_t> next_task{0};
  std::atomic<int> next_worker{0};
  auto work = [&] {
    const int worker = next_worker++;
    for (int64_t task; (task = next_task++) < tasks;) body(task, worker);
  };
  if (threads <= 1) return work();
  run_on_threads(threads, [](void* shared) { (*static_cast<decltype(work)*>(shared))(); }, &work);
}

}  // namespace torchcep

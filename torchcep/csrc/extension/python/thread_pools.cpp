#include "../../src/common/thread_pools.h"

#include <exception>
#include <thread>
#include <vector>

#ifdef _WIN32
#define WIN32_LEAN_AND_MEAN
#include <windows.h>
#else
#include <dlfcn.h>
#include <pthread.h>
#endif

namespace torchcep {
namespace {

using Callback = void (*)(void*);

#ifdef _WIN32
// Torch brings Intel's runtime, which on Windows has only the entry points that its own compiler calls.
class OpenMp {
 public:
  OpenMp() {
    if (const HMODULE runtime = GetModuleHandleA("libiomp5md.dll")) {
      find(runtime, "__kmpc_global_thread_num", thread_number_);
      find(runtime, "__kmpc_push_num_threads", ask_for_threads_);
      find(runtime, "__kmpc_fork_call", fork_);
    }
  }

  explicit operator bool() const { return thread_number_ && ask_for_threads_ && fork_; }

  void run(int threads, Callback work, void* shared) const {
    static SourceLocation nowhere;
    const Task task = [](int32_t*, int32_t*, Callback each, void* argument) { each(argument); };
    ask_for_threads_(&nowhere, thread_number_(&nowhere), threads);
    fork_(&nowhere, 2, task, work, shared);
  }

 private:
  struct SourceLocation {
    int32_t reserved = 0, flags = 2, more_reserved[2] = {};
    const char* text = ";unknown;unknown;0;0;;";
  };
  using Task = void (*)(int32_t*, int32_t*, Callback, void*);

  template <class Function>
  static void find(HMODULE runtime, const char* name, Function& function) {
    function = reinterpret_cast<Function>(reinterpret_cast<void*>(GetProcAddress(runtime, name)));
  }

  int32_t (*thread_number_)(SourceLocation*) = nullptr;
  void (*ask_for_threads_)(SourceLocation*, int32_t, int32_t) = nullptr;
  void (*fork_)(SourceLocation*, int32_t, Task, ...) = nullptr;
};
#else
// GCC's runtime, or LLVM's on macOS, which has the same entry point.
class OpenMp {
 public:
  OpenMp() {
    parallel_ = reinterpret_cast<decltype(parallel_)>(dlsym(RTLD_DEFAULT, "GOMP_parallel"));
    // After a fork, the runtime would wait for ever for threads that are gone.
    pthread_atfork(nullptr, nullptr, [] { parallel_ = nullptr; });
  }

  explicit operator bool() const { return parallel_; }

  void run(int threads, Callback work, void* shared) const { parallel_(work, shared, threads, 0); }

 private:
  static inline void (*parallel_)(Callback, void*, unsigned, unsigned) = nullptr;
};
#endif

const OpenMp& openmp() {
  static const OpenMp runtime;
  return runtime;
}

}  // namespace

const char* thread_pool_name() { return openmp() ? "OpenMP" : "plain"; }

// Starting a thread costs several times as much as waking one.
int64_t values_per_thread() { return openmp() ? 1 << 15 : 1 << 17; }

void run_on_threads(int threads, Callback work, void* shared) {
  if (openmp()) return openmp().run(threads, work, shared);
  std::vector<std::thread> others;
  try {
    while (int(others.size()) < threads - 1) others.emplace_back(work, shared);
  } catch (const std::exception&) {
    // The threads that did start share all the tasks.
  }
  work(shared);
  for (std::thread& other : others) other.join();
}

}  // namespace torchcep

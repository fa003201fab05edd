// The C library runs on its caller's thread, and so needs nothing of the system.
#include "thread_pools.h"

namespace torchcep {

int64_t values_per_thread() { return INT64_MAX; }

void run_on_threads(int, void (*work)(void*), void* shared) { work(shared); }

}  // namespace torchcep

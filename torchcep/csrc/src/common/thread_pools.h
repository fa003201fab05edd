// Whose threads the kernels run on. Torch's OpenMP workers spin for a while after each operator, so a second pool
// would fight them for the cores. Its runtime is looked up in the process, since the kernels link to nothing of torch.
#pragma once

#include <cstdint>

namespace torchcep {

// "OpenMP" or "plain".
const char* thread_pool_name();

// The least work, in values touched, that is worth one more thread.
int64_t values_per_thread();

// Calls work(shared) on up to so many threads at once, this one among them, and waits for all.
void run_on_threads(int threads, void (*work)(void*), void* shared);

}  // namespace torchcep

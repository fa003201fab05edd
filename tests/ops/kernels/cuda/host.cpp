// The CUDA C++ on the CPU, with a real thread for each of a block's, so that the sanitizers can watch it.
// It reads a launch from standard input, and writes every buffer back to standard output.

#include <math.h>
#include <pthread.h>

#include <cstddef>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <string>
#include <thread>
#include <vector>

#define __device__
#define __global__
#define __shared__
#define __forceinline__ inline
#define __launch_bounds__(...)

struct Index {
  unsigned x;
};
thread_local Index threadIdx, blockIdx;
Index gridDim;
pthread_barrier_t barrier;

void __syncthreads() { pthread_barrier_wait(&barrier); }

float __uint_as_float(unsigned bits) {
  float value;
  std::memcpy(&value, &bits, sizeof value);
  return value;
}

#include "kernels.cu"

Quad shared_memory[SHARED_BYTES / sizeof(Quad)];

void read_bytes(void* into, size_t size) {
  if (std::fread(into, 1, size, stdin) != size) std::abort();
}

int main(int, char** arguments) {
#if WANTS_WAVEFORM
  const auto kernel = std::string(arguments[1]) == "gather_tiles" ? gather_tiles : fused_backward;
#else
  const auto kernel = fused_forward;
#endif
  gridDim.x = std::atoi(arguments[2]);
  Job job;
  read_bytes(&job, sizeof job);
  // Each pointer of the job arrives as the size of its buffer, which then gets exactly that much memory.
  std::vector<std::vector<char>> buffers;
  for (size_t offset = 0; offset < offsetof(Job, samples); offset += sizeof(void*)) {
    char* const field = reinterpret_cast<char*>(&job) + offset;
    size_t size;
    std::memcpy(&size, field, sizeof size);
    char* const data = buffers.emplace_back(size).data();
    if (size) read_bytes(data, size);
    std::memcpy(field, &data, sizeof data);
  }
  pthread_barrier_init(&barrier, nullptr, kThreads);
  std::vector<std::thread> threads;
  for (unsigned thread = 0; thread < kThreads; ++thread) {
    threads.emplace_back([&, thread] {
      for (threadIdx.x = thread, blockIdx.x = 0; blockIdx.x < gridDim.x; ++blockIdx.x) {
        kernel(job);
        __syncthreads();
      }
    });
  }
  for (auto& thread : threads) thread.join();
  for (const auto& buffer : buffers) {
    if (!buffer.empty()) std::fwrite(buffer.data(), 1, buffer.size(), stdout);
  }
}

// Builds the tile code for each instruction set, and lists those that this processor has.
#ifdef __x86_64__
#include <cpuid.h>
#endif

#include "../common/numbers.h"
#include "job.h"

#define TORCHCEP_VECTOR_CODE "../fused/tile.h"
#include "../common/instruction_sets.h"

namespace torchcep {

#ifdef __x86_64__
// __builtin_cpu_supports would do, but under Zig's runtime library for Windows it denies everything.
struct Processor {
  bool has_avx2 = false, has_avx512 = false;

  Processor() {
    const auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
    unsigned eax, ebx, ecx, edx;
    if (!__get_cpuid(1, &eax, &ebx, &ecx, &edx) || !has(ecx, bit_OSXSAVE | bit_AVX | bit_FMA)) return;
    if (!__get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx)) return;
    // The operating system must also save the wider registers.
    constexpr unsigned kAvxRegisters = 0x06, kAvx512Registers = 0xe6;
    unsigned saved;
    __asm__("xgetbv" : "=a"(saved), "=d"(edx) : "c"(0));
    has_avx2 = has(saved, kAvxRegisters) && has(ebx, bit_AVX2);
    has_avx512 = has_avx2 && has(saved, kAvx512Registers) && has(ebx, bit_AVX512F | bit_AVX512DQ | bit_AVX512VL);
  }
};
#endif

static std::vector<Kernel> find_kernels() {
  std::vector<Kernel> found;
#ifdef __x86_64__
  const Processor processor;
  if (processor.has_avx512) {
    found.push_back({"avx512", avx512::kLanes, avx512::forward_run, avx512::backward_run, avx512::transform_table});
  }
  if (processor.has_avx2)
    found.push_back({"avx2", avx2::kLanes, avx2::forward_run, avx2::backward_run, avx2::transform_table});
  const char* name = "sse2";
#elif defined(__aarch64__)
  const char* name = "neon";
#else
  const char* name = "generic";
#endif
  found.push_back({name, baseline::kLanes, baseline::forward_run, baseline::backward_run, baseline::transform_table});
  return found;
}

const std::vector<Kernel>& kernels() {
  static const std::vector<Kernel> found = find_kernels();
  return found;
}

}  // namespace torchcep

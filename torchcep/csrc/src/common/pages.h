// Faulting in a large new output, 4 KiB at a time, can cost more than computing it.
#pragma once

#ifdef __linux__
#include <sys/mman.h>
#endif

#include <cstdint>

namespace torchcep {

// Only a hint, and only for the huge pages that lie wholly inside the array.
template <class T>
void prefer_huge_pages([[maybe_unused]] T* values, [[maybe_unused]] int64_t count) {
#ifdef MADV_HUGEPAGE
  constexpr uintptr_t kHuge = 1 << 21;
  const uintptr_t first = (reinterpret_cast<uintptr_t>(values) + kHuge - 1) / kHuge * kHuge;
  const uintptr_t last = reinterpret_cast<uintptr_t>(values + count) / kHuge * kHuge;
  if (first < last) madvise(reinterpret_cast<void*>(first), last - first, MADV_HUGEPAGE);
#endif
}

}  // namespace torchcep

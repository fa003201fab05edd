// Includes the header that TORCHCEP_VECTOR_CODE names, by its path from this folder, once for each instruction set, in
// a namespace of its own. Targets are set by pragma, after the standard headers, so no shared inline function gets
// wider instructions.
#include <cstring>

// The kernels round by adding and subtracting a large number, and pass NaN and infinity on.
#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || __FINITE_MATH_ONLY__
#error "torchcep gives wrong features under -ffast-math, -Ofast and their parts. Add -fno-fast-math for its sources."
#endif
// Clang has no macro that shows -funsafe-math-optimizations.
#if defined(__clang__) && __clang_major__ >= 12
#pragma clang fp reassociate(off)
#endif

#ifdef __x86_64__
#include <immintrin.h>
#endif

// Tests build this one with 16 lanes too, to run the widest layout on any processor.
#ifndef TORCHCEP_BASELINE_LANES
#define TORCHCEP_BASELINE_LANES 4
#endif

// clang-format off
namespace torchcep::baseline {
#define TORCHCEP_LANES TORCHCEP_BASELINE_LANES
#include "vector.h"
#include TORCHCEP_VECTOR_CODE
#undef TORCHCEP_LANES
#undef TORCHCEP_GROUPS
}  // namespace torchcep::baseline

#ifdef __x86_64__
#define TORCHCEP_X86
#define TORCHCEP_PRAGMA(text) _Pragma(#text)
#ifdef __clang__
#define TORCHCEP_BEGIN_TARGET(features) \
  TORCHCEP_PRAGMA(clang attribute push(__attribute__((target(features))), apply_to = function))
#define TORCHCEP_END_TARGET TORCHCEP_PRAGMA(clang attribute pop)
#else
#define TORCHCEP_BEGIN_TARGET(features) TORCHCEP_PRAGMA(GCC push_options) TORCHCEP_PRAGMA(GCC target(features))
#define TORCHCEP_END_TARGET TORCHCEP_PRAGMA(GCC pop_options)
#endif

TORCHCEP_BEGIN_TARGET("avx2,fma")
namespace torchcep::avx2 {
#define TORCHCEP_LANES 8
#include "vector.h"
#include TORCHCEP_VECTOR_CODE
#undef TORCHCEP_LANES
#undef TORCHCEP_GROUPS
}  // namespace torchcep::avx2
TORCHCEP_END_TARGET

TORCHCEP_BEGIN_TARGET("avx2,fma,avx512f,avx512dq,avx512vl")
namespace torchcep::avx512 {
#define TORCHCEP_LANES 16
#include "vector.h"
#include TORCHCEP_VECTOR_CODE
}  // namespace torchcep::avx512
TORCHCEP_END_TARGET
#endif
// clang-format on

// The build of a function of that header for a Kernel's instruction set.
#ifdef __x86_64__
#define TORCHCEP_BUILD_FOR(kernel, function)                \
  (!std::strcmp((kernel).name, "avx512") ? avx512::function \
   : !std::strcmp((kernel).name, "avx2") ? avx2::function   \
                                         : baseline::function)
#else
#define TORCHCEP_BUILD_FOR(kernel, function) (void(kernel), baseline::function)
#endif

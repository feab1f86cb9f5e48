// The loops for AVX2. Headers come before the pragma, so that nothing shared is compiled for it.
#include "run.hpp"

#ifdef MT_X86_DISPATCH
#include <immintrin.h>
#define MT_AVX2 1

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx2,fma")
#endif

namespace mt::avx2 {
constexpr u32 W = 4;
#include "loops.inc"
extern const Loops loops = {"avx2", W, run_job, embed, array_loop, row_sum, row_totals, spin};
}  // namespace mt::avx2

#ifdef __clang__
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif
#endif

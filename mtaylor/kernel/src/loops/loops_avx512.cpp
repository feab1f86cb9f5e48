// The loops for AVX-512. Headers come before the pragma, so that nothing shared is compiled for it.
#include "run.hpp"

#ifdef MT_X86_DISPATCH
#include <immintrin.h>
#define MT_AVX512 1

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma,avx512f,avx512dq,avx512vl"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx2,fma,avx512f,avx512dq,avx512vl")
#endif

namespace mt::avx512 {
constexpr u32 W = 8;
#include "loops.inc"
extern const Loops loops = {"avx512", W, run_job, embed, array_loop, row_sum, row_totals, spin};
}  // namespace mt::avx512

#ifdef __clang__
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif
#endif

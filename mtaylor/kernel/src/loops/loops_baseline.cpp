// The loops for any processor: SSE2 on x86-64, NEON on ARM.
#include "run.hpp"

namespace mt::baseline {
#ifdef __GNUC__
constexpr u32 W = 2;
#else
constexpr u32 W = 1;
#endif
#include "loops.inc"
extern const Loops loops = {"baseline", 0, run_job, embed, array_loop, row_sum, row_totals, spin};
}  // namespace mt::baseline

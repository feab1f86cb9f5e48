// What one kernel call runs with: threads, interruption and scratch memory.
#pragma once

#include <atomic>
#include <chrono>

#include "model.hpp"

namespace mt {

constexpr double THREAD_WORK = 3e5;  // multiply-adds from which a second thread pays
constexpr double TASK_WORK = 4e4;    // multiply-adds in one task

#ifdef MT_NO_REUSE
constexpr bool REUSE = false;  // of freed memory, which would hide faults from a sanitizer
#else
constexpr bool REUSE = true;
#endif

extern std::atomic<int> thread_count;

class Run {
public:
    // `interrupted` is asked now and then, on the calling thread alone.
    explicit Run(bool (*interrupted)(void*) = nullptr, void* context = nullptr)
        : interrupted_(interrupted), context_(context) {}

    // Only a call that can be interrupted splits its work; a task of such a call does not.
    bool is_long() const { return interrupted_ != nullptr; }
    bool stopped();

    // Call task(i) for each i below count, in any order and on any thread.
    template <class F>
    void each(size_t count, const F& task) {
        spread(count, [](const void* f, size_t i) { (*static_cast<const F*>(f))(i); }, &task);
    }

private:
    void spread(size_t count, void (*call)(const void*, size_t), const void* task);

    bool (*interrupted_)(void*);
    void* context_;
    bool stopped_ = false;
    std::chrono::steady_clock::time_point asked_{};
};

// Uninitialised, aligned doubles. Each thread keeps its last buffer for the next call.
class Scratch {
public:
    explicit Scratch(size_t doubles);
    ~Scratch();
    Scratch(const Scratch&) = delete;
    static size_t padded(size_t doubles) { return (doubles + 7) / 8 * 8 + PADDING; }
    double* take(size_t doubles) {
        double* taken = next_;
        next_ += padded(doubles);
        return taken;
    }

private:
    void* buffer_ = nullptr;
    size_t capacity_ = 0;
    double* next_ = nullptr;
};

constexpr size_t ROW_STEP = 32;   // the length of a row is a multiple of this
constexpr size_t ROW_TOTALS = 8;  // running totals for the sum of a row

// weight * a * b, for two rows.
struct RowTerm {
    const double *a, *b;
    double weight;
};

// The loops, compiled once for each instruction set.
struct Loops {
    const char* name;
    u32 orbit_lanes;  // of the Orbits that it can use; 0 for none
    // Tiles [first, last) of a job.
    void (*run)(const Format&, const Job&, size_t first, size_t last, Run&);
    // Add one tile of `a` to `out`, which is laid out over `support` up to `degree`.
    void (*embed)(const Format&, const Block& a, size_t tile, Support support, u32 degree,
                  double* out);
    // One row of an ArrayOp; `index` is the list of a gather or scatter.
    void (*array_loop)(u32 op, size_t count, double* const* data, const std::ptrdiff_t* strides,
                       const u32* index);
    // See loops/rows.inc.
    void (*row_sum)(double* out, const RowTerm* terms, size_t term_count, const double* factor, size_t count);
    void (*row_totals)(double* totals, const double* row, size_t count);
    // Do about `count` independent multiply-adds in registers; for measuring the peak rate.
    double (*spin)(double count);
};

#if defined(__x86_64__) && defined(__GNUC__)
#define MT_X86_DISPATCH 1
namespace avx2 { extern const Loops loops; }
namespace avx512 { extern const Loops loops; }
#endif
namespace baseline { extern const Loops loops; }

}  // namespace mt

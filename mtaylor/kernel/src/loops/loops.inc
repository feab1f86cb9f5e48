// The loops for one instruction set. The including file defines W, the doubles in a vector.

namespace {

#include "numbers.inc"

#include "linear.inc"
#include "convolve.inc"
#include "runs.inc"
#include "orbits.inc"
#include "degrees.inc"
#include "embed.inc"
#include "sums.inc"
#include "recurrence.inc"
#include "arrays.inc"
#include "rows.inc"

template <class V>
MT_NOINLINE void run_recurrence(const Format& format, const Job& job, size_t first, size_t last, Run& run) {
    if (job.out->k == 1) Graded<V, true>(format, job, run).compute(first, last);
    else Graded<V, false>(format, job, run).compute(first, last);
}

template <class V>
MT_NOINLINE void run_as(const Format& format, const Job& job, size_t first, size_t last, Run& run) {
    if (job.recurrence) return run_recurrence<V>(format, job, first, last, run);
    for (size_t tile = first; tile < last; ++tile) Sum<V>(format, *job.out, tile, run).compute(job.terms, job.count);
}

void run_job(const Format& format, const Job& job, size_t first, size_t last, Run& run) {
    if (format.lanes == 1 && !format.complex) run_as<double>(format, job, first, last, run);
    else if (format.lanes == 1) run_as<Complex<double>>(format, job, first, last, run);
    else if (!format.complex) run_as<Lanes>(format, job, first, last, run);
    else run_as<Complex<Lanes>>(format, job, first, last, run);
}

template <class V>
void embed_as(const Format& format, const Block& a, size_t tile, Support to, u32 degree, double* out) {
    embed_add(format, reinterpret_cast<V*>(out), to, static_cast<const V*>(tile_of<V>(a, tile)), a,
              std::min(degree, a.degree), 1.0);
}

void embed(const Format& format, const Block& a, size_t tile, Support to, u32 degree, double* out) {
    if (format.lanes == 1 && !format.complex) embed_as<double>(format, a, tile, to, degree, out);
    else if (format.lanes == 1) embed_as<Complex<double>>(format, a, tile, to, degree, out);
    else if (!format.complex) embed_as<Lanes>(format, a, tile, to, degree, out);
    else embed_as<Complex<Lanes>>(format, a, tile, to, degree, out);
}

double spin(double count) {
    constexpr int CHAINS = 12;
    const Vec factor = Vec{} + 1 / (2 + count), offset = Vec{} + count;
    Vec x[CHAINS];
    MT_UNROLL for (int c = 0; c < CHAINS; ++c) x[c] = Vec{} + double(c);
    for (long long i = static_cast<long long>(count / (CHAINS * W)); i > 0; --i) {
        MT_UNROLL for (int c = 0; c < CHAINS; ++c) x[c] = x[c] * factor + offset;
    }
    MT_UNROLL for (int c = 1; c < CHAINS; ++c) x[0] += x[c];
    double lanes[W];
    store(lanes, x[0]);
    return lanes[0] + lanes[W - 1];
}

}  // namespace

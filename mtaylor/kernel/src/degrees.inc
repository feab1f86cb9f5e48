// Chooses the method for each degree of a product, and shares long ones among threads.

// Two factors without their constant terms, which the callers deal with.
template <class V>
struct Factors {
    const V* a;
    u32 a_degree;
    const V* b;
    u32 b_degree;
    V* out;
    double scale;

    Convolution<V> at(u32 k) const {
        return {a, b, out, k, k > b_degree ? k - b_degree : 1, std::min(k - 1, a_degree), scale};
    }
};

template <class V>
struct ShareTask {
    const Plan& plan;
    const Factors<V>& factors;
    const Share* shares;
    void operator()(size_t i) const { convolve_share(plan, factors.at(shares[i].k), shares[i]); }
};

// Degrees [first, last] of a product in n variables; the plan is null unless `needs_plan`. Each
// output belongs to one task, so the result does not depend on the number of threads.
template <class V>
MT_INLINE void convolve(const Format& format, u32 n, const Plan* plan, const Factors<V>& f,
                        u32 first, u32 last, Run& run) {
    first = std::max(first, 2u);
    last = std::min(last, f.a_degree + f.b_degree);
    if (first > last || !f.a_degree || !f.b_degree) return;
    if (n == 1) {
        for (u32 k = first; k <= last; ++k) {
            if (k % 256 == 0 && run.stopped()) return;
            const Convolution<V> c = f.at(k);
            f.out[k] = f.out[k] + sum_factors(c, c.low, c.high + 1, k, Identity{}) * f.scale;
        }
        return;
    }
    if constexpr (sizeof(V) == sizeof(double))
        for (; has_runs(format, n, first); ++first) {
            convolve_runs(f.at(first), n, run);
            if (first == last || (first > 64 && run.stopped())) return;
        }
    const bool split = run.is_long() && plan->work[last] * lanes_of<V> >= THREAD_WORK / 2;
    std::vector<Share> shares;
    for (u32 k = first; k <= last; ++k)
        for (u32 r = k - std::min(k, plan->inner_order); r <= std::min(k, plan->outer_order); ++r) {
            const u32 count = plan->outer_begin[r + 1] - plan->outer_begin[r];
            if (!split) {
                convolve_share(*plan, f.at(k), {k, r, 0, count});
                continue;
            }
            const double work = plan->outer_pairs[r] * plan->inner_pairs[k - r] * lanes_of<V>;
            const u32 step = u32(std::min<double>(count, std::ceil(count * TASK_WORK / work)));
            for (u32 m = 0; m < count; m += step)
                shares.push_back({k, r, m, std::min(count, m + step)});
        }
    if (split) run.each(shares.size(), ShareTask<V>{*plan, f, shares.data()});
}

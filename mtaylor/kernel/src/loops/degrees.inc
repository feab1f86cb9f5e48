// Chooses the method for each degree of a product, and shares long ones among threads.

template <class V>
void compute_share(const Plan& plan, const Factors<V>& f, Share share) {
    const Ends<V>* ends = f.ends;
    const u32* rows = plan.row(share.k - share.r) + plan.outer_begin[share.r];
    const size_t length = plan.lengths[share.k - share.r];
    for (u32 m = share.first; ends && m < share.last; ++m) {
        if (ends->y) set_sum(f.out + rows[m], ends->x + rows[m], ends->p, ends->y + rows[m], ends->q, length);
        else set_scaled(f.out + rows[m], ends->x + rows[m], ends->p, length);
    }
    convolve_share(plan, f.at(share.k), share);
    for (u32 m = share.first; ends && ends->then && m < share.last; ++m) {
        const V then = *ends->then;
        for (V *out = f.out + rows[m], *end = out + length; out != end; ++out) *out = *out * then;
    }
}

template <class V>
struct ShareTask {
    const Plan& plan;
    const Factors<V>& factors;
    const Share* shares;
    void operator()(size_t i) const { compute_share(plan, factors, shares[i]); }
};

// Degrees [first, last] of a product in n variables; the plan is null unless `needs_plan`. Each
// output belongs to one task, so the result does not depend on the number of threads.
template <class V>
void convolve(const Format& format, u32 n, const Plan* plan, const Factors<V>& f,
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
    if constexpr (sizeof(V) == sizeof(double)) {
        if (plan && plan->orbits) return convolve_orbits(*plan, f, first, last);
        for (; has_runs(format, n, first); ++first) {
            convolve_runs(f.at(first), n, run);
            if (first == last || (first > 64 && run.stopped())) return;
        }
    }
    const bool split = run.is_long() && plan->work[last] * lanes_of<V> >= THREAD_WORK / 2;
    std::vector<Share> shares;
    for (u32 k = first; k <= last; ++k)
        for (u32 r = k - std::min(k, plan->inner_order); r <= std::min(k, plan->outer_order); ++r) {
            const u32 count = plan->outer_begin[r + 1] - plan->outer_begin[r];
            if (!split) {
                compute_share(*plan, f, {k, r, 0, count});
                continue;
            }
            const double work = plan->outer_pairs[r] * plan->inner_pairs[k - r] * lanes_of<V>;
            const u32 step = u32(std::min<double>(count, std::ceil(count * TASK_WORK / work)));
            for (u32 m = 0; m < count; m += step)
                shares.push_back({k, r, m, std::min(count, m + step)});
        }
    if (split) run.each(shares.size(), ShareTask<V>{*plan, f, shares.data()});
}

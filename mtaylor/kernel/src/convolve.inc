// Degree k of a product:  out_k += scale * sum of a_p * b_(k-p)  for low <= p <= high.
//
// A monomial is an outer monomial m of degree r times an inner one of degree s. The inner ones
// of one (m, s) are a contiguous row. See mtaylor/space/plan.py.

template <class V>
struct Convolution {
    const V *a, *b;
    V* out;
    u32 k, low, high;
    double scale;
    bool symmetric() const { return low + high == k; }
};

// The outputs of one task: outer monomials [first, last) of degree r, counted within the degree.
struct Share {
    u32 k, r, first, last;
};

// Sums of outer products of a short row of x, of inner degree s1, and a long row of y.
template <class V>
struct Pass {
    const V *x, *y;
    V* out;
    double scale;
    const u32 *starts, *factors, *short_rows, *long_rows, *out_rows, *targets;
    u32 r, r_low, r_high, count, short_length, long_length;
    bool drops;
};

// sum of x[i] * y[j] over a range of the factor list of one monomial. The list read backwards
// holds the cofactors.
template <class V, class Left, class Right>
MT_INLINE V sum_pairs(const V* x, const V* y, size_t from, size_t to, size_t mirror, bool paired,
                      Left left, Right right) {
    V even{}, odd{};
    if (paired) {
        for (size_t t = from; t < to; ++t) {
            const size_t i = left(t), j = right(mirror - t);
            add_product(even, x[i], y[j]);
            add_product(odd, y[i], x[j]);
        }
    } else {
        size_t t = from;
        for (; t + 1 < to; t += 2) {
            add_product(even, x[left(t)], y[right(mirror - t)]);
            add_product(odd, x[left(t + 1)], y[right(mirror - t - 1)]);
        }
        if (t < to) add_product(even, x[left(t)], y[right(mirror - t)]);
    }
    return even + odd;
}

// One coefficient from single coefficients. A symmetric range is walked only to its middle.
template <class V, class Index>
MT_INLINE V sum_factors(const Convolution<V>& c, size_t from, size_t to, size_t mirror,
                        Index index) {
    if (!c.symmetric()) return sum_pairs(c.a, c.b, from, to, mirror, false, index, index);
    const size_t middle = from + (to - from) / 2;
    V sum = c.a == c.b ? sum_pairs(c.a, c.b, from, middle, mirror, false, index, index) * 2.0
                       : sum_pairs(c.a, c.b, from, middle, mirror, true, index, index);
    if ((to - from) & 1) add_product(sum, c.a[index(middle)], c.b[index(middle)]);
    return sum;
}

struct Identity {
    MT_INLINE size_t operator()(size_t t) const { return t; }
};
struct Listed {
    const u32* factors;
    MT_INLINE size_t operator()(size_t t) const { return factors[t]; }
};
struct InRow {
    const u32 *factors, *rows;
    MT_INLINE size_t operator()(size_t t) const { return rows[factors[t]]; }
};

// Where the sums of one row of a tile go: a run of the output, or scattered places in it.
MT_INLINE void scatter(const double* sums, u32 count, const u32* targets, bool drops, double* out) {
    if (drops) {
        for (u32 j = 0; j < count; ++j)
            if (targets[j] != DROPPED) out[targets[j]] += sums[j];
        return;
    }
    u32 j = 0;
    for (; j + W <= count; j += W) {
        const u32 first = targets[j];
        if (targets[j + W - 1] == first + (W - 1)) {
            store(out + first, load(out + first) + load(sums + j));
        } else {
            MT_UNROLL for (u32 l = 0; l < W; ++l) out[targets[j + l]] += sums[j + l];
        }
    }
    for (; j < count; ++j) out[targets[j]] += sums[j];
}

// Rows [i0, i0 + ROWS) by columns [j0, j0 + VECTORS * W) of the outer products, in registers.
template <u32 ROWS, u32 VECTORS, bool PAIRED>
void tile(const Pass<double>& p, u32 i0, u32 j0) {
    constexpr u32 CHAINS = PAIRED && ROWS * VECTORS <= 4 ? 2 : 1;
    const u32 columns = std::min<u32>(VECTORS * W, p.long_length - j0);
    const double *x_short = p.x + i0, *y_short = p.y + i0, *x_long = p.x + j0, *y_long = p.y + j0;
    const u32 *short_rows = p.short_rows, *long_rows = p.long_rows, *start = p.starts;
    const double scale = p.scale;
    for (u32 m = 0; m < p.count; ++m, start += p.r + 1) {
        const u32 *factor = p.factors + start[p.r_low], *end = p.factors + start[p.r_high + 1];
        if (factor == end) continue;
        const u32* cofactor = p.factors + (start[p.r + 1] - (start[p.r_low] - start[0]));
        Vec sum[CHAINS][ROWS][VECTORS];
        MT_UNROLL for (u32 c = 0; c < CHAINS; ++c)
            MT_UNROLL for (u32 i = 0; i < ROWS; ++i)
                MT_UNROLL for (u32 v = 0; v < VECTORS; ++v) sum[c][i][v] = Vec{};
        do {
            const size_t at_short = short_rows[*factor], at_long = long_rows[*--cofactor];
            MT_UNROLL for (u32 v = 0; v < VECTORS; ++v) {
                const Vec y = load(y_long + at_long + v * W);
                MT_UNROLL for (u32 i = 0; i < ROWS; ++i) sum[0][i][v] += x_short[at_short + i] * y;
            }
            if (PAIRED) {
                MT_UNROLL for (u32 v = 0; v < VECTORS; ++v) {
                    const Vec x = load(x_long + at_long + v * W);
                    MT_UNROLL for (u32 i = 0; i < ROWS; ++i)
                        sum[CHAINS - 1][i][v] += y_short[at_short + i] * x;
                }
            }
        } while (++factor != end);
        alignas(64) double sums[ROWS][VECTORS * W];
        MT_UNROLL for (u32 i = 0; i < ROWS; ++i)
            MT_UNROLL for (u32 v = 0; v < VECTORS; ++v)
                store(sums[i] + v * W,
                      (CHAINS == 2 ? sum[0][i][v] + sum[CHAINS - 1][i][v] : sum[0][i][v]) * scale);
        double* out = p.out + p.out_rows[m];
        if (ROWS == 1 && !p.targets) {
            u32 j = 0;
            for (out += j0; j + W <= columns; j += W) store(out + j, load(out + j) + load(sums[0] + j));
            MT_UNROLL for (u32 l = 0; l + 1 < W; ++l)
                if (j + l < columns) out[j + l] += sums[0][j + l];
        } else {
            for (u32 i = 0; i < ROWS; ++i)
                scatter(sums[i], columns, p.targets + size_t(i0 + i) * p.long_length + j0, p.drops,
                        out);
        }
    }
}

template <u32 ROWS, bool PAIRED>
void tile_row(const Pass<double>& p, u32 i0) {
    for (u32 j0 = 0; j0 < p.long_length; j0 += 3 * W) {
        const u32 left = p.long_length - j0;
        if (left > 2 * W) tile<ROWS, 3, PAIRED>(p, i0, j0);
        else if (left > W) tile<ROWS, 2, PAIRED>(p, i0, j0);
        else tile<ROWS, 1, PAIRED>(p, i0, j0);
    }
}

template <bool PAIRED>
void run_pass(const Pass<double>& p) {
    for (u32 i0 = 0; i0 < p.short_length;) {
        const u32 left = p.short_length - i0, rows = left == 5 || left == 6 ? 3 : std::min(left, 4u);
        if (rows == 4) tile_row<4, PAIRED>(p, i0);
        else if (rows == 3) tile_row<3, PAIRED>(p, i0);
        else if (rows == 2) tile_row<2, PAIRED>(p, i0);
        else tile_row<1, PAIRED>(p, i0);
        i0 += rows;
    }
}

// Lanes and complex numbers fill the registers by themselves.
template <bool PAIRED, class V>
void run_pass(const Pass<V>& p) {
    const u32* start = p.starts;
    for (u32 m = 0; m < p.count; ++m, start += p.r + 1) {
        const size_t from = start[p.r_low], to = start[p.r_high + 1];
        const size_t mirror = size_t(start[0]) + start[p.r + 1] - 1;
        V* out = p.out + p.out_rows[m];
        for (u32 i = 0; i < p.short_length; ++i)
            for (u32 j = 0; j < p.long_length; ++j) {
                const u32 target = p.targets ? p.targets[size_t(i) * p.long_length + j] : j;
                if (target == DROPPED) continue;
                V sum{};
                for (size_t t = from; t < to; ++t) {
                    const size_t at_short = p.short_rows[p.factors[t]] + i;
                    const size_t at_long = p.long_rows[p.factors[mirror - t]] + j;
                    add_product(sum, p.x[at_short], p.y[at_long]);
                    if (PAIRED) add_product(sum, p.y[at_short], p.x[at_long]);
                }
                out[target] = out[target] + sum * p.scale;
            }
    }
}

template <class V, class Index>
MT_INLINE void convolve_outer(const Plan& plan, const Convolution<V>& c, Share share, Index index) {
    const u32* start = plan.starts.data() + plan.starts_at[c.k] + size_t(share.first) * (c.k + 1);
    const u32* rows = plan.row(0) + plan.outer_begin[c.k];
    for (u32 m = share.first; m < share.last; ++m, start += c.k + 1) {
        const size_t mirror = size_t(start[0]) + start[c.k + 1] - 1;
        V& out = c.out[rows[m]];
        out = out + sum_factors(c, start[c.low], start[c.high + 1], mirror, index) * c.scale;
    }
}

template <class V>
void convolve_share(const Plan& plan, const Convolution<V> c, Share share) {
    const u32 r = share.r, s = c.k - r;
    if (!plan.inner_order) return convolve_outer(plan, c, share, Listed{plan.factors.data()});
    if (!s) return convolve_outer(plan, c, share, InRow{plan.factors.data(), plan.row(0)});
    Pass<V> p;
    p.out = c.out;
    p.starts = plan.starts.data() + plan.starts_at[r] + size_t(share.first) * (r + 1);
    p.factors = plan.factors.data();
    p.out_rows = plan.row(s) + plan.outer_begin[r] + share.first;
    p.r = r;
    p.count = share.last - share.first;
    p.drops = plan.drops;
    for (u32 s1 = 0; 2 * s1 <= s; ++s1) {
        const u32 s2 = s - s1;
        p.short_rows = plan.row(s1);
        p.long_rows = plan.row(s2);
        p.short_length = plan.lengths[s1];
        p.long_length = plan.lengths[s2];
        p.targets = s1 ? plan.target(s1, s2) : nullptr;
        // The short row comes from a, then from b; over a symmetric range one pass does both.
        const bool both = s1 != s2 && c.symmetric();
        for (int swapped = 0; swapped < (s1 == s2 || both ? 1 : 2); ++swapped) {
            const u32 low = swapped ? c.k - c.high : c.low, high = swapped ? c.k - c.low : c.high;
            if (high < s1 || low > s1 + r) continue;
            p.x = swapped ? c.b : c.a;
            p.y = swapped ? c.a : c.b;
            p.r_low = low > s1 ? low - s1 : 0;
            p.r_high = std::min(high - s1, r);
            p.scale = both && c.a == c.b ? 2 * c.scale : c.scale;
            if (both && c.a != c.b) run_pass<true>(p);
            else run_pass<false>(p);
        }
    }
}


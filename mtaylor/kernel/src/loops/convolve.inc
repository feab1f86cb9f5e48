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

// Work on the outputs that goes with their convolution: out = (x * p + y * q + it) * then.
// So a row stays in the cache of one thread. Without y, or `then`, those parts are left out.
template <class V>
struct Ends {
    const V *x, *y;
    V p, q;
    const V* then = nullptr;
};

// Two factors without their constant terms, which the callers deal with.
template <class V>
struct Factors {
    const V* a;
    u32 a_degree;
    const V* b;
    u32 b_degree;
    V* out;
    double scale;
    const Ends<V>* ends = nullptr;  // only with a plan, and without orbits only above degree 3
    // A recurrence asks for degrees 2, 3, ... in turn, and may give orbits.inc a workspace that lasts.
    double* kept = nullptr;
    bool a_changes = false;  // even in the degrees that were asked for before

    Convolution<V> at(u32 k) const {
        return {a, b, out, k, k > b_degree ? k - b_degree : 1, std::min(k - 1, a_degree), scale};
    }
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
    const Merge* merge;
    u32 out_length;
    u32 target_stride, skipped;  // a narrowed plan reads a corner of a wider table of targets
    bool triangle;               // both rows are linear, and no product of theirs is dropped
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
MT_INLINE void scatter(const double* sums, u32 count, double scale, const u32* targets, u32 skipped,
                       bool drops, double* out) {
    if (drops) {
        for (u32 j = 0; j < count; ++j)
            if (targets[j] != DROPPED) out[targets[j]] += sums[j] * scale;
        return;
    }
    u32 j = 0;
    for (; j + W <= count; j += W) {
        const u32 first = targets[j] - skipped;
        if (targets[j + W - 1] == targets[j] + (W - 1)) {
            store(out + first, load(out + first) + load(sums + j) * scale);
        } else {
            MT_UNROLL for (u32 l = 0; l < W; ++l) out[targets[j + l] - skipped] += sums[j + l] * scale;
        }
    }
    for (; j < count; ++j) out[targets[j] - skipped] += sums[j] * scale;
}

// out[0, count) += v, for a count from 1 to W.
MT_INLINE void add_first(double* out, Vec v, u32 count) {
#ifdef MT_AVX512
    const __mmask8 mask = first_lanes(count);
    _mm512_mask_storeu_pd(out, mask, _mm512_maskz_loadu_pd(mask, out) + v);
#else
    if (count == W) return store(out, load(out) + v);
    double lanes[W];
    store(lanes, v);
    for (u32 l = 0; l < count; ++l) out[l] += lanes[l];
#endif
}

// Where a tile leaves its sums: entry (i, j) of output m is at data[m * size + i * stride + j].
struct Sums {
    double* data;
    size_t stride, size;
};

// Rows [i0, i0 + ROWS) by columns [j0, j0 + VECTORS * W) of the outer products, in registers, for
// outputs [first, last). Without `sums`, the one row is added to the output as it is.
template <u32 ROWS, u32 VECTORS, bool PAIRED>
void tile(const Pass<double>& p, u32 i0, u32 j0, u32 first, u32 last, Sums sums) {
    constexpr u32 CHAINS = PAIRED && ROWS * VECTORS <= 4 ? 2 : 1;
    const double *x_short = p.x + i0, *y_short = p.y + i0, *x_long = p.x + j0, *y_long = p.y + j0;
    const u32 *short_rows = p.short_rows, *long_rows = p.long_rows, *factors = p.factors;
    const size_t step = p.r + 1, low = p.r_low, high = p.r_high + 1;
    const u32* start = p.starts + first * step;
    for (u32 m = first; m < last; ++m, start += step, sums.data += sums.data ? sums.size : 0) {
        const u32* cofactor = factors + (start[step] - (start[low] - start[0]));
        Vec sum[CHAINS][ROWS][VECTORS];
        MT_UNROLL for (u32 c = 0; c < CHAINS; ++c)
            MT_UNROLL for (u32 i = 0; i < ROWS; ++i)
                MT_UNROLL for (u32 v = 0; v < VECTORS; ++v) sum[c][i][v] = Vec{};
        for (const u32 *factor = factors + start[low], *end = factors + start[high]; factor != end; ++factor) {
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
        }
        MT_UNROLL for (u32 i = 0; i < ROWS; ++i)
            MT_UNROLL for (u32 v = 0; v < VECTORS; ++v) {
                const Vec total = CHAINS == 2 ? sum[0][i][v] + sum[CHAINS - 1][i][v] : sum[0][i][v];
                const u32 j = j0 + v * W;
                if (ROWS > 1 || sums.data) store(sums.data + i * sums.stride + v * W, total);
                else add_first(p.out + p.out_rows[m] + j, total * p.scale, std::min(W, p.long_length - j));
            }
    }
}

template <u32 ROWS, bool PAIRED>
void tile_row(const Pass<double>& p, u32 i0, u32 from, u32 to, u32 first, u32 last, Sums sums) {
    for (u32 j0 = from; j0 < to;) {
        const u32 left = (to - j0 + W - 1) / W, vectors = left == 4 ? 2 : std::min(left, 3u);
        if (vectors == 3) tile<ROWS, 3, PAIRED>(p, i0, j0, first, last, sums);
        else if (vectors == 2) tile<ROWS, 2, PAIRED>(p, i0, j0, first, last, sums);
        else tile<ROWS, 1, PAIRED>(p, i0, j0, first, last, sums);
        j0 += vectors * W;
        if (sums.data) sums.data += vectors * W;
    }
}

// Rows [top, bottom) by columns [from, to).
template <bool PAIRED>
void tiles(const Pass<double>& p, u32 top, u32 bottom, u32 from, u32 to, u32 first, u32 last, Sums sums) {
    for (u32 i0 = top; i0 < bottom;) {
        const u32 left = bottom - i0, rows = left == 5 || left == 6 ? 3 : std::min(left, 4u);
        if (rows == 4) tile_row<4, PAIRED>(p, i0, from, to, first, last, sums);
        else if (rows == 3) tile_row<3, PAIRED>(p, i0, from, to, first, last, sums);
        else if (rows == 2) tile_row<2, PAIRED>(p, i0, from, to, first, last, sums);
        else tile_row<1, PAIRED>(p, i0, from, to, first, last, sums);
        i0 += rows;
        sums.data += rows * sums.stride;
    }
}

#ifdef MT_AVX512
// Add the outer products of COUNT outputs from m on to their rows.
template <u32 COUNT>
void merge(const Pass<double>& p, u32 m, const double* sums, size_t size) {
    const Merge::Piece *pieces = p.merge->pieces.data(), *piece = pieces;
    const u32 length = p.out_length, *ends = p.merge->ends.data();
    const double scale = p.scale;
    double* out[COUNT];
    MT_UNROLL for (u32 c = 0; c < COUNT; ++c) out[c] = p.out + p.out_rows[m + c];
    for (u32 j = 0; j < length; j += 8) {
        Vec total[COUNT];
        MT_UNROLL for (u32 c = 0; c < COUNT; ++c) total[c] = Vec{};
        for (const Merge::Piece* end = pieces + *ends++; piece != end; ++piece) {
            const double* entry = sums + piece->entry;
            MT_UNROLL for (u32 c = 0; c < COUNT; ++c)
                total[c] += _mm512_maskz_expand_pd(piece->mask, _mm512_loadu_pd(entry + c * size));
        }
        MT_UNROLL for (u32 c = 0; c < COUNT; ++c)
            add_first(out[c] + j, total[c] * scale, std::min(8u, length - j));
    }
}
#endif

// Columns [j, j + VECTORS * W) of row i of one output of `run_triangles`.
template <u32 VECTORS>
MT_INLINE void triangle_piece(const Pass<double>& p, const u32* factor, const u32* end, const u32* cofactor,
                              u32 i, u32 j, Vec first_scale, double* out) {
    Vec sum[2][VECTORS];
    MT_UNROLL for (u32 v = 0; v < VECTORS; ++v) sum[0][v] = sum[1][v] = Vec{};
    for (; factor != end; ++factor) {
        const double *x = p.x + p.short_rows[*factor], *y = p.y + p.short_rows[*--cofactor];
        MT_UNROLL for (u32 v = 0; v < VECTORS; ++v) {
            sum[0][v] += x[i] * load(y + j + v * W);
            sum[1][v] += y[i] * load(x + j + v * W);
        }
    }
    const double scale = p.scale;
    const u32 length = p.long_length;
    MT_UNROLL for (u32 v = 0; v < VECTORS; ++v) {
        const Vec total = v ? (sum[0][v] + sum[1][v]) * scale : (sum[0][v] + sum[1][v]) * first_scale;
        double* to = out + j + v * W;
        if (v + 1 < VECTORS) store(to, load(to) + total);
        else add_first(to, total, std::min(W, length - j - v * W));
    }
}

// The products of two linear rows need no targets: variable i times each from i on is a run.
inline void run_triangles(const Pass<double>& p) {
    alignas(64) double scales[W];
    std::fill_n(scales, W, p.scale);
    const Vec whole = load(scales);
    scales[0] /= 2;  // a square is counted twice
    const Vec halved = load(scales);
    const u32 *start = p.starts, k = p.long_length;
    for (u32 m = 0; m < p.count; ++m, start += p.r + 1) {
        const u32 *factor = p.factors + start[p.r_low], *end = p.factors + start[p.r_high + 1];
        const u32* cofactor = p.factors + (start[p.r + 1] - (start[p.r_low] - start[0]));
        double* out = p.out + p.out_rows[m];
        for (u32 i = 0; i < k; out += k - ++i)
            for (u32 j = i; j < k; j += 4 * W) {
                const Vec scale = j == i ? halved : whole;
                if (k - j > 3 * W) triangle_piece<4>(p, factor, end, cofactor, i, j, scale, out);
                else if (k - j > 2 * W) triangle_piece<3>(p, factor, end, cofactor, i, j, scale, out);
                else if (k - j > W) triangle_piece<2>(p, factor, end, cofactor, i, j, scale, out);
                else triangle_piece<1>(p, factor, end, cofactor, i, j, scale, out);
            }
    }
}

template <bool PAIRED>
void run_pass(const Pass<double>& p) {
    if (!p.targets) return tile_row<1, PAIRED>(p, 0, 0, p.long_length, 0, p.count, {});
    if (p.triangle) return run_triangles(p);
    alignas(64) double buffer[MERGE_DOUBLES + 8];
#ifdef MT_AVX512
    if (p.merge && !p.merge->ends.empty()) {
        const size_t stride = (p.long_length + 7) / 8 * 8, size = stride * p.short_length;
        const u32 step = u32(std::max<size_t>(MERGE_DOUBLES / 2 / size, 1));
        for (u32 first = 0; first < p.count; first += step) {
            const u32 last = std::min(p.count, first + step);
            tiles<PAIRED>(p, 0, p.short_length, 0, p.long_length, first, last, {buffer, stride, size});
            u32 m = first;
            for (; m + 4 <= last; m += 4) merge<4>(p, m, buffer + (m - first) * size, size);
            for (; m + 2 <= last; m += 2) merge<2>(p, m, buffer + (m - first) * size, size);
            if (m < last) merge<1>(p, m, buffer + (m - first) * size, size);
        }
        return;
    }
#endif
    constexpr u32 ROWS = 4, COLUMNS = 48, OUTPUTS = 8;
    for (u32 first = 0; first < p.count; first += OUTPUTS)
        for (u32 top = 0; top < p.short_length; top += ROWS)
            for (u32 from = 0; from < p.long_length; from += COLUMNS) {
                const u32 last = std::min(p.count, first + OUTPUTS), bottom = std::min(p.short_length, top + ROWS);
                const u32 to = std::min(p.long_length, from + COLUMNS);
                tiles<PAIRED>(p, top, bottom, from, to, first, last, {buffer, COLUMNS, ROWS * COLUMNS});
                for (u32 m = first; m < last; ++m)
                    for (u32 i = top; i < bottom; ++i)
                        scatter(buffer + ((m - first) * ROWS + i - top) * COLUMNS, to - from, p.scale,
                                p.targets + size_t(i) * p.target_stride + from, p.skipped, p.drops, p.out + p.out_rows[m]);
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
                const u32 target = p.targets ? p.targets[size_t(i) * p.target_stride + j] - p.skipped : j;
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
    const u32* start = plan.tables().starts.data() + plan.starts_at[c.k] + size_t(share.first) * (c.k + 1);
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
    if (!plan.inner_order) return convolve_outer(plan, c, share, Listed{plan.tables().factors.data()});
    if (!s) return convolve_outer(plan, c, share, InRow{plan.tables().factors.data(), plan.row(0)});
    Pass<V> p;
    p.out = c.out;
    p.starts = plan.tables().starts.data() + plan.starts_at[r] + size_t(share.first) * (r + 1);
    p.factors = plan.tables().factors.data();
    p.out_rows = plan.row(s) + plan.outer_begin[r] + share.first;
    p.r = r;
    p.count = share.last - share.first;
    p.drops = plan.drops;
    p.out_length = plan.lengths[s];
    p.skipped = plan.skipped(s);
    for (u32 s1 = 0; 2 * s1 <= s; ++s1) {
        const u32 s2 = s - s1;
        p.short_rows = plan.row(s1);
        p.long_rows = plan.row(s2);
        p.short_length = plan.lengths[s1];
        p.long_length = plan.lengths[s2];
        p.targets = s1 ? plan.target(s1, s2) : nullptr;
        p.target_stride = plan.tables().lengths[s2];
        p.triangle = plan.wider && s1 == 1 && s2 == 1;
        p.merge = plan.merge(s1, s2);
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


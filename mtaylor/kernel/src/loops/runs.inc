// Products of real scalars whose outputs lie in long runs, so that no table is needed: degrees
// 2 and 3 in any number of variables, and any degree in two variables.

constexpr size_t RUN_BUFFER = 1024;

// Degree 2 of x1 * y1 (+ x2 * y2) for linear forms in n variables. Rows are written whole
// vectors at a time into a buffer, since a load that overlaps the last store would stall.
template <int PAIRS>
struct Triangle {
    const double *x[PAIRS], *y[PAIRS];
    size_t n;

    // Row j holds variable j times each from j on; this gives its columns [from, to).
    MT_INLINE void write(double* buffer, size_t j, size_t from, size_t to) const {
        double xj[PAIRS], yj[PAIRS];
        MT_UNROLL for (int p = 0; p < PAIRS; ++p) xj[p] = x[p][j], yj[p] = y[p][j];
        for (size_t l = from; l < to; l += W) {
            Vec sum = xj[0] * load(y[0] + l) + yj[0] * load(x[0] + l);
            if (PAIRS == 2) sum = sum + xj[PAIRS - 1] * load(y[PAIRS - 1] + l) + yj[PAIRS - 1] * load(x[PAIRS - 1] + l);
            store(buffer + (l - from), sum);
        }
        if (from == j) buffer[0] = PAIRS == 2 ? xj[0] * yj[0] + xj[PAIRS - 1] * yj[PAIRS - 1] : xj[0] * yj[0];
    }

    // Rows [first, last), handed to flush(offset from the first row, buffer, count).
    template <class Flush>
    MT_INLINE void rows(size_t first, size_t last, const Flush& flush) const {
        alignas(64) double buffer[RUN_BUFFER + W];
        size_t filled = 0, done = 0;
        for (size_t j = first; j < last; ++j)
            for (size_t from = j; from < n;) {
                const size_t to = std::min(n, from + RUN_BUFFER - filled);
                write(buffer + filled, j, from, to);
                filled += to - from;
                from = to;
                if (filled == RUN_BUFFER) flush(done, buffer, filled), done += filled, filled = 0;
            }
        flush(done, buffer, filled);
    }
};

// out += scale * (buffer + the sum of weight[p] * other[p])
template <int PAIRS>
struct AddRuns {
    double* out;
    double scale, weight[2];
    const double* other[2];
    MT_INLINE void operator()(size_t at, const double* buffer, size_t count) const {
        // Copies, which the stores cannot be suspected of changing.
        double *to = out + at, factor = scale, weights[2] = {weight[0], weight[1]};
        const double* others[2] = {other[0], other[1]};
        for (size_t i = 0; i < count; i += W) {
            Vec sum = load(buffer + i);
            MT_UNROLL for (int p = 0; p < PAIRS; ++p) sum += weights[p] * load(others[p] + at + i);
            if (i + W <= count) store(to + i, load(to + i) + sum * factor);
            else add_first(to + i, sum * factor, u32(count - i));
        }
    }
};

MT_INLINE size_t triangular(size_t n) { return n * (n + 1) / 2; }
MT_INLINE size_t tetrahedral(size_t n) { return n * (n + 1) * (n + 2) / 6; }

// The outputs of degree 2 whose first variable is in [first, last).
inline void quadratic_runs(const Convolution<double>& c, size_t n, size_t first, size_t last) {
    double* out = c.out + 1 + n + triangular(n) - triangular(n - first);
    Triangle<1>{{c.a + 1}, {c.b + 1}, n}.rows(first, last, AddRuns<0>{out, c.scale, {}, {}});
}

// The same for degree 3: the linear part of each x times the quadratic part of its y.
template <int PAIRS>
void cubic_runs(const double* const (&x)[PAIRS], const double* const (&y)[PAIRS], double* result,
                double scale, size_t n, size_t first, size_t last) {
    for (size_t i = first; i < last; ++i) {
        const size_t m = n - i, row = 1 + n + triangular(n) - triangular(m);
        double* __restrict out = result + 1 + n + triangular(n) + tetrahedral(n) - tetrahedral(m);
        Triangle<PAIRS> triangle;
        AddRuns<PAIRS> add{out + m, scale, {}, {}};
        triangle.n = m - 1;
        double cube = 0;
        MT_UNROLL for (int p = 0; p < PAIRS; ++p) {
            triangle.x[p] = x[p] + 2 + i;
            triangle.y[p] = y[p] + row + 1;
            add.weight[p] = x[p][1 + i];
            add.other[p] = y[p] + row + m;
            cube += x[p][1 + i] * y[p][row];
        }
        out[0] += scale * cube;
        for (size_t l = 1; l < m; l += W) {
            Vec sum{};
            MT_UNROLL for (int p = 0; p < PAIRS; ++p)
                sum += x[p][1 + i] * load(y[p] + row + l) + y[p][row] * load(x[p] + 1 + i + l);
            add_first(out + l, sum * scale, u32(std::min<size_t>(W, m - l)));
        }
        triangle.rows(0, m - 1, add);
    }
}

inline void low_degree_runs(const Convolution<double>& c, size_t n, size_t first, size_t last) {
    if (c.k == 2) quadratic_runs(c, n, first, last);
    else if (c.symmetric() && c.a != c.b) cubic_runs<2>({c.a, c.b}, {c.b, c.a}, c.out, c.scale, n, first, last);
    else if (c.low == 1) cubic_runs<1>({c.a}, {c.b}, c.out, c.scale * (c.high == 2 ? 2 : 1), n, first, last);
    else cubic_runs<1>({c.b}, {c.a}, c.out, c.scale, n, first, last);
}

struct RunsTask {
    const Convolution<double>& c;
    size_t n, step;
    void operator()(size_t i) const { low_degree_runs(c, n, i * step, std::min(n, (i + 1) * step)); }
};

// v in the lanes whose distance from the middle of a row is below its radius, else 0.
MT_INLINE Vec within(Vec v, Vec distance, double radius) {
    return distance * distance < radius * radius ? v : Vec{};
}

// In two variables each degree is a polynomial in their ratio, and outputs stay in registers
// while a masked window slides over the longer factor.
inline void bivariate_runs(const Convolution<double>& c, Run& run) {
    alignas(64) double numbers[W];
    for (u32 l = 0; l < W; ++l) numbers[l] = l;
    const Vec lanes = load(numbers);
    double* out = c.out + triangular(c.k);
    for (size_t j = 0; j <= c.k && (c.k < 256 || !run.stopped()); j += W) {
        Vec first{}, second{};
        for (size_t p = 1; 2 * p <= c.k; ++p) {
            const size_t q = c.k - p, from = j > q ? j - q : 0, to = std::min(p + 1, j + W);
            const bool ab = c.low <= p && p <= c.high, ba = p != q && c.low <= q && q <= c.high;
            const double *a_short = c.a + triangular(p), *a_long = c.a + triangular(q) + j;
            const double *b_short = c.b + triangular(p), *b_long = c.b + triangular(q) + j;
            const double radius = 0.5 * double(q + 1);
            Vec window = lanes + (double(j) - double(from) - 0.5 * double(q));
            for (size_t i = from; (ab || ba) && i < to; ++i, window -= 1.0) {
                if (ab) first += a_short[i] * within(load(b_long - i), window, radius);
                if (ba) second += b_short[i] * within(load(a_long - i), window, radius);
            }
        }
        store(numbers, (first + second) * c.scale);
        for (size_t l = 0; l < std::min<size_t>(W, c.k + 1 - j); ++l) out[j + l] += numbers[l];
    }
}

// Does degree c.k, for which `has_runs` holds.
inline void convolve_runs(const Convolution<double>& c, size_t n, Run& run) {
    if (c.k > 3) return bivariate_runs(c, run);
    const double work = c.k == 2 ? double(n * n) : double(n * n) * double(n);
    if (!run.is_long() || work < THREAD_WORK) return low_degree_runs(c, n, 0, n);
    const size_t step = size_t(std::ceil(double(n) * TASK_WORK / work));
    run.each((n + step - 1) / step, RunsTask{c, n, step});
}

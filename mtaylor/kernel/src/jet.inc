// The equations are those of mtaylor/kernel/steps.py, which hold for any grading. The constant
// terms are graded by the order in time. The rest is graded by the degree in the variables, with
// series in time as coefficients: each degree then solves a linear equation driven by lower ones.

#ifdef __GNUC__
#define MT_INLINE inline __attribute__((always_inline))
#define MT_UNROLL _Pragma("GCC unroll 16")
#else
#define MT_INLINE inline
#define MT_UNROLL
#endif

namespace mt {
namespace {

constexpr u32 SQUARE = COMBINE + 1, TIMES_CONSTANT = COMBINE + 2, OVER_CONSTANT = COMBINE + 3;

template <size_t W>
struct Vector {
#ifdef __GNUC__
    typedef double type __attribute__((vector_size(8 * W), aligned(8), may_alias));
#else
    typedef double type;
#endif
};

constexpr size_t BASELINE = sizeof(Vector<2>::type) / 8;

struct Expand {
    double unit;
};

}  // namespace

// Everything here is inlined into one function for each instruction set, of W doubles a vector.
template <size_t W>
struct Jet::Solver {
    typedef typename Vector<W>::type V;
    static constexpr size_t COLUMNS = 2 * W;  // monomials that are solved for together
    static constexpr std::make_index_sequence<W> LANES{};

    Jet& jet;
    const System& system;

    static MT_INLINE V& vector(double* p, size_t i = 0) { return *reinterpret_cast<V*>(p + i * W); }

    template <size_t... L>
    static MT_INLINE V counting(std::index_sequence<L...>) { return V{double(L)...}; }

    template <size_t... L>
    static MT_INLINE V reversed(const V& v, std::index_sequence<L...>) {
        if constexpr (W == 1) return v;
        else return V{v[W - 1 - L]...};
    }

    // The sum of the lanes.
    static MT_INLINE double total(const V& v) {
        if constexpr (W == 1) return v;
        else if constexpr (W == 2) return v[0] + v[1];
        else return Solver<W / 2>::total(halves(v, std::make_index_sequence<W / 2>()));
    }

    template <size_t... L>
    static MT_INLINE auto halves(const V& v, std::index_sequence<L...>) {
        typedef typename Vector<W / 2>::type Half;
        return Half{v[L]...} + Half{v[W / 2 + L]...};
    }

    static MT_INLINE V magnitude(const V& v) { return v < 0 ? -v : v; }

    MT_INLINE Form form(const Operation& s, double level) {
        switch (s.op) {
        case MULTIPLY: return {0, 1, 0, 1};
        case DIVIDE: return {1, -1, 0, *jet.number(s.b)};
        case ROOT: return {1, -1, 0, 2 * *jet.number(s.out)};
        case POWER: return {0, -level, *jet.number(s.c) + 1, level * *jet.number(s.a)};
        case CHAIN: return {0, 0, *jet.number(s.c), level};
        default: return {level * *jet.number(s.c), 0, -1, level * *jet.number(s.b)};
        }
    }

    MT_INLINE double combine(const Step& s, size_t k) {
        double sum = 0;
        for (u32 i = s.a; i < s.b; ++i) sum += system.weights[i] * jet.number(system.terms[i])[k];
        return sum;
    }

    // Σ x_j y_(k-j) for 0 < j <= count, with the weights of `f` at level k if there is one.
    static MT_INLINE double convolve(double* x, double* y, size_t k, size_t count, const Form* f = nullptr) {
        const double constant = f ? f->constant * int(k) : 0;
        const size_t whole = count < 6 ? 0 : count / W * W;  // short sums do not repay `total`
        V sums = -V{};                                       // adding to -0.0 costs nothing
        MT_UNROLL for (size_t j = 1; j <= whole; j += W) {
            V terms = vector(x + j);
            if (f) terms *= constant + f->slope * (counting(LANES) + double(int(j)));
            sums += terms * reversed(vector(y + k - j - (W - 1)), LANES);
        }
        double sum = whole ? total(sums) : -0.0;
        MT_UNROLL for (size_t j = whole + 1; j <= count; ++j)
            sum += (f ? (constant + f->slope * int(j)) * x[j] : x[j]) * y[k - j];
        return sum;
    }

    static MT_INLINE double middle_of_square(double* x, size_t k) {
        const double sum = convolve(x, x, k, (k - 1) / 2);
        return k % 2 ? 2 * sum : 2 * sum + x[k / 2] * x[k / 2];
    }

    // The newest terms, which the step before may still be computing, come last in each sum.
    MT_INLINE double next_number(const Operation& s, size_t k) {
        double *x = s.x, *y = s.y;
        switch (s.kind) {
        case ADD: return x[k] + y[k];
        case SUBTRACT: return x[k] - y[k];
        case TIMES_CONSTANT: return x[k] * y[0];
        case OVER_CONSTANT: return x[k] / y[0];
        case COMBINE: return combine(s, k);
        case SQUARE: return middle_of_square(x, k) + 2 * x[0] * x[k];
        case MULTIPLY: return convolve(x, y, k, k - 1) + x[0] * y[k] + x[k] * y[0];
        case DIVIDE: return (jet.number(s.a)[k] - convolve(x, y, k, k - 1) - x[k] * y[0]) / x[0];
        case ROOT: return (jet.number(s.a)[k] - middle_of_square(x, k)) / (2 * x[0]);
        default:
            const Form f = s.form;  // at level 1
            const double last =
                s.op == CHAIN_DIVIDE ? f.own * jet.number(s.a)[k] : (f.constant + f.slope) * y[0] * x[k];
            return (convolve(x, y, k, k - 1, &f) + last * int(k)) * (1 / (f.divisor * int(k)));
        }
    }

    // False after the last order.
    MT_INLINE bool advance_numbers(size_t k, double unit) {
        const double factor = unit / int(k);
        for (const auto& [x, rate] : jet.rates_) x[k] = rate[k - 1] * factor;
        if (k + 1 < jet.length_ || system.shown.size() > system.states)
            for (const Operation& s : jet.steps_) s.h[k] = next_number(s, k);
        return k + 1 < jet.length_;
    }

    MT_INLINE void set_value(const Step& s) {
        double* out = jet.number(s.out);
        switch (s.op) {
        case ADD: *out = *jet.number(s.a) + *jet.number(s.b); break;
        case SUBTRACT: *out = *jet.number(s.a) - *jet.number(s.b); break;
        case MULTIPLY: *out = *jet.number(s.a) * *jet.number(s.b); break;
        case DIVIDE: *out = *jet.number(s.a) / *jet.number(s.b); break;
        case COMBINE: *out = combine(s, 0); break;
        default: system.call(system.functions, s.op - CALL, jet.number(s.a), jet.number(s.b), out);
        }
    }

    // The orders K + 1 each get their own code, in which the short sums have no loops.
    template <size_t... K>
    MT_INLINE void solve_numbers(double unit, std::index_sequence<K...>) {
        for (const Step& s : system.values) set_value(s);
        for (Operation& s : jet.steps_)
            if (s.convolves && s.op > DIVIDE) s.form = form(s, 1);
        jet.number(0)[1] = unit;
        if ((advance_numbers(K + 1, unit) && ...))
            for (size_t k = sizeof...(K) + 1; advance_numbers(k, unit);) ++k;
    }

    // Order k of the strip that is being solved for.
    MT_INLINE double* block(u32 slot, size_t k) { return jet.blocks_[slot] + k * COLUMNS; }

    // Σ_r of vector r moved up by r lanes, with the lanes that leave `below` coming in.
    template <size_t R = W - 1, size_t... L>
    static MT_INLINE V fold(const V* below, const V* sums, std::index_sequence<L...> lanes) {
        if constexpr (R == 0) return sums[0];
        else return V{(L < R ? below[R][(W + L - R) % W] : sums[R][(W + L - R) % W])...} +
                    fold<R - 1>(below, sums, lanes);
    }

    // Orders [c W, (c + C) W) of the sum over the pairs of monomial m but the first and the last,
    // which hold its own degree. Lane l of sums[b][r] is of order (c + b) W + r + l, so the last
    // block spills into the next call, by way of `carry`.
    template <size_t C, bool SQUARES, bool WEIGHTED>
    MT_INLINE void add_pairs(const Operation& s, const Form& f, size_t m, size_t c, V& carry, double* column) {
        const size_t stride = jet.stride_, length = jet.length_, first = system.starts[m];
        const size_t count = std::max<size_t>(system.starts[m + 1], first + 2) - first - 2;
        const u32* pairs = system.pairs.data() + 2 * first;
        double *left = jet.tables_[s.left], *right = jet.tables_[s.right];
        V sums[C][W] = {};
        for (size_t p = 1, end = SQUARES ? (count + 1) / 2 : count; p <= end; ++p) {
            const size_t i = pairs[2 * p], j = pairs[2 * p + 1];
            const double weight = SQUARES    ? f.constant * (i != j ? 2 : 1)
                                  : WEIGHTED ? f.constant + f.slope * int(system.degrees[i])
                                             : 1;
            double *x = left + i * stride, *y = right + j * stride;
            if constexpr (C == 1) {
                for (size_t q = 0; q <= c; ++q) {
                    const V block = vector(y, c - q) * weight;
                    MT_UNROLL for (size_t r = 0; r < W; ++r) sums[0][r] += x[q * W + r] * block;
                }
            } else {
                V blocks[C];
                MT_UNROLL for (size_t b = 0; b < C; ++b) blocks[b] = vector(y, b) * weight;
                MT_UNROLL for (size_t q = 0; q < C; ++q)
                    MT_UNROLL for (size_t r = 0; r < W; ++r)
                        MT_UNROLL for (size_t b = q; b < C; ++b) sums[b][r] += x[q * W + r] * blocks[b - q];
            }
        }
        const V none[W] = {};
        double terms[C * W];
        vector(terms) = carry + fold(none, sums[0], LANES);
        MT_UNROLL for (size_t b = 1; b < C; ++b) vector(terms, b) = fold(sums[b - 1], sums[b], LANES);
        if ((c + C) * W < length) carry = fold(sums[C - 1], none, LANES);
        column += c * W * COLUMNS;
        MT_UNROLL for (size_t k = 0; k < C * W; ++k)
            if (k < (C - 1) * W || c * W + k < length) column[k * COLUMNS] = terms[k];
    }

    // Set monomial m of the result, in that column, to what the lower degrees give. With SQUARES a
    // pair stands for its mirror image too; unless WEIGHTED, all pairs have the weight 1.
    template <bool SQUARES, bool WEIGHTED>
    MT_INLINE void drive(const Operation& s, const Form& f, size_t m, double* column) {
        constexpr size_t TOGETHER = W == WIDEST ? 3 : 2;  // as many as the registers hold
        size_t c = 0;
        V carry = {};
        if (jet.length_ > (TOGETHER - 1) * W)
            add_pairs<TOGETHER, SQUARES, WEIGHTED>(s, f, m, 0, carry, column), c = TOGETHER;
        for (; c * W < jet.length_; ++c) add_pairs<1, SQUARES, WEIGHTED>(s, f, m, c, carry, column);
    }

    // sums += weight times order k of the constant terms of one slot times the columns of another.
    MT_INLINE void add_edge(V* sums, double weight, u32 constant, u32 slot, u32 out, size_t k) {
        if (weight == 0) return;
        const double* x = jet.number(constant);
        double* y = block(slot, 0);
        const size_t count = k + (slot != out);
        V even[2] = {}, odd[2] = {};
        for (size_t l = 0; l + 1 < count; l += 2, y += 2 * COLUMNS)
            for (size_t v = 0; v < 2; ++v) {
                even[v] += x[k - l] * vector(y, v);
                odd[v] += x[k - l - 1] * vector(y + COLUMNS, v);
            }
        for (size_t v = 0; v < 2; ++v) {
            if (count % 2) even[v] += x[k + 1 - count] * vector(y, v);
            sums[v] += weight * (even[v] + odd[v]);
        }
    }

    // Order k of a step, in all columns of the strip.
    MT_INLINE void advance(const Operation& s, double degree, size_t k) {
        double* h = block(s.out, k);
        V sums[2] = {};
        if (s.op == COMBINE) {
            for (u32 i = s.a; i < s.b; ++i)
                for (size_t v = 0; v < 2; ++v) sums[v] += system.weights[i] * vector(block(system.terms[i], k), v);
        } else if (!s.convolves) {
            const double constant = *s.y;
            for (size_t v = 0; v < 2; ++v) {
                const V a = vector(block(s.a, k), v), b = vector(block(s.b, k), v);
                sums[v] = s.op == ADD ? a + b : s.op == SUBTRACT ? a - b : s.op == MULTIPLY ? a * constant : a / constant;
            }
        } else {
            const Form& f = s.form;
            const bool square = s.left == s.right && f.slope == 0;
            add_edge(sums, f.constant * (square ? 2 : 1), s.left, s.right, s.out, k);
            if (!square) add_edge(sums, f.constant + f.slope * degree, s.right, s.left, s.out, k);
            for (size_t v = 0; v < 2; ++v)
                sums[v] = (sums[v] + vector(h, v) + f.own * vector(block(s.a, k), v)) * s.reciprocal;
        }
        for (size_t v = 0; v < 2; ++v) vector(h, v) = sums[v];
    }

    MT_INLINE void solve_strip(size_t strip, double unit) {
        const auto [from, to] = jet.strips_[strip];
        const double degree = system.degrees[from];
        const size_t length = jet.length_;
        for (u32 slot = 0; slot < system.slots; ++slot)
            if (jet.kept_[slot]) jet.blocks_[slot] = jet.series(slot, strip);
        for (Operation& s : jet.steps_) {
            if (!s.convolves) continue;
            const Form f = s.form = form(s, degree);
            s.reciprocal = 1 / f.divisor;
            double* column = block(s.out, 0);
            if (degree == 1 || to - from < COLUMNS) std::fill_n(column, length * COLUMNS, 0.0);
            for (size_t m = from; m < to && degree > 1; ++m, ++column)
                if (s.left == s.right && f.slope == 0) drive<true, true>(s, f, m, column);
                else if (s.op == MULTIPLY) drive<false, false>(s, f, m, column);
                else drive<false, true>(s, f, m, column);
        }
        for (size_t k = 0; k < length; ++k) {
            const double factor = k ? unit / int(k) : 0;
            for (u32 i = 1; k && i < system.states; ++i)
                for (size_t v = 0; v < 2; ++v)
                    vector(block(i, k), v) = vector(block(system.rates[i], k - 1), v) * factor;
            for (const Operation& s : jet.steps_) advance(s, degree, k);
        }
        for (u32 slot = 0; degree < system.degrees.back() && slot < system.slots; ++slot)
            for (size_t m = from; jet.tables_[slot] && m < to; ++m) {
                double *series = jet.tables_[slot] + m * jet.stride_, *column = block(slot, 0) + (m - from);
                for (size_t k = 0; k < length; ++k) series[k] = column[k * COLUMNS];
            }
    }

    MT_INLINE void run(const Expand& task) {
        const double unit = task.unit;
        solve_numbers(unit, std::make_index_sequence<W == WIDEST ? 0 : 20>());
        for (size_t strip = 0; strip < jet.strips_.size() && !jet.run_.stopped(); ++strip)
            solve_strip(strip, unit);
    }

    // Each sum starts from its smallest terms, and takes order 0 last.
    MT_INLINE void run(const Sums& sums) {
        double* powers = jet.powers_.data();
        for (u32 i = 1; i < system.states; ++i) {
            const size_t place = i * system.size;
            double* x = jet.number(i);
            V value = {}, slope = {}, size = {};
            for (size_t v = (jet.length_ + W - 1) / W; v--;) {
                const V terms = vector(x, v) * vector(powers, v);
                value += terms, slope += terms * (counting(LANES) + double(int(v * W))), size += magnitude(terms);
            }
            sums.values[place] = *x + total(value), sums.slopes[place] = total(slope);
            sums.sizes[place] = std::fabs(*x) + total(size);
            for (size_t strip = 0; strip < jet.strips_.size(); ++strip)
                for (auto [from, to] = jet.strips_[strip]; from < to; from += W) {
                    x = jet.series(i, strip) + (from - jet.strips_[strip].from);
                    value = slope = size = V{};
                    for (size_t k = jet.length_; --k;) {
                        const V terms = vector(x + k * COLUMNS) * powers[k];
                        value += terms, slope += terms * double(int(k)), size += magnitude(terms);
                    }
                    // What lies past the strip is written again, and the arrays have room at the end.
                    vector(sums.values + place + from) = vector(x) + value, vector(sums.slopes + place + from) = slope;
                    vector(sums.sizes + place + from) = magnitude(vector(x)) + size;
                }
        }
    }
};

}  // namespace mt

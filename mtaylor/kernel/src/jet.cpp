// The equations are those of mtaylor/kernel/steps.py, which hold for any grading. The constant
// terms are graded by the order in time. The rest is graded by the degree in the variables, with
// series in time as coefficients: each degree then solves a linear equation driven by lower ones.
#include "jet.hpp"

#ifdef __GNUC__
#define MT_INLINE inline __attribute__((always_inline))
#define MT_UNROLL _Pragma("GCC unroll 16")
#else
#define MT_INLINE inline
#define MT_UNROLL
#endif

namespace mt {
namespace {

constexpr size_t WIDEST = 8;
constexpr u32 SQUARE = COMBINE + 1, TIMES_CONSTANT = COMBINE + 2, OVER_CONSTANT = COMBINE + 3;

template <size_t W>
struct Vector {
#ifdef __GNUC__
    typedef double type __attribute__((vector_size(8 * W), aligned(8), may_alias));
#else
    typedef double type;
#endif
};

// h = (own a + Σ (constant + slope j) left_j right_(level - j)) / divisor, with h as 0 in the sum.
struct Form {
    double own, constant, slope, divisor;
};

}  // namespace

// Everything here is inlined into one function for each instruction set, of W doubles a vector.
template <size_t W>
struct Jet::Solver {
    typedef typename Vector<W>::type V;
    static constexpr size_t COLUMNS = 2 * W;  // monomials that are solved for together

    Jet& jet;
    const System& system;
    double unit;

    static MT_INLINE V& vector(double* p, size_t i = 0) { return *reinterpret_cast<V*>(p + i * W); }

    // Order k of the columns being solved for. They lie close together, so they stay in the cache.
    MT_INLINE double* block(u32 slot, size_t k) { return jet.blocks_ + (slot * jet.length_ + k) * COLUMNS; }

    static MT_INLINE void copy_columns(double* from, double* to) {
        for (size_t v = 0; v < 2; ++v) vector(to, v) = vector(from, v);
    }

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

    // Σ (constant + slope j) x_j y_(k-j) for 0 < j < k. Adding to -0.0 costs nothing.
    static MT_INLINE double middle(const double* x, const double* y, size_t k, double constant, double slope) {
        double rising = -0.0, falling = -0.0;
        MT_UNROLL for (size_t j = k / 2; j; --j) {
            rising += (constant + slope * int(j)) * x[j] * y[k - j];
            if (2 * j < k) falling += (constant + slope * int(k - j)) * x[k - j] * y[j];
        }
        return rising + falling;
    }

    static MT_INLINE double middle_of_square(const double* x, size_t k) {
        double sum = -0.0;
        MT_UNROLL for (size_t j = (k - 1) / 2; j; --j) sum += x[j] * x[k - j];
        return k % 2 ? 2 * sum : 2 * sum + x[k / 2] * x[k / 2];
    }

    // The newest terms, which the step before may still be computing, come last in each sum.
    MT_INLINE double next_number(const Operation& s, size_t k) {
        const double *x = s.x, *y = s.y;
        switch (s.kind) {
        case ADD: return x[k] + y[k];
        case SUBTRACT: return x[k] - y[k];
        case TIMES_CONSTANT: return x[k] * y[0];
        case OVER_CONSTANT: return x[k] / y[0];
        case COMBINE: return combine(s, k);
        case SQUARE: return middle_of_square(x, k) + 2 * x[0] * x[k];
        case MULTIPLY: return middle(x, y, k, 1, 0) + x[0] * y[k] + x[k] * y[0];
        case DIVIDE: return (jet.number(s.a)[k] - middle(x, y, k, 1, 0) - x[k] * y[0]) / x[0];
        case ROOT: return (jet.number(s.a)[k] - middle_of_square(x, k)) / (2 * x[0]);
        default:
            const Form f = form(s, int(k));
            const double last = s.op == CHAIN_DIVIDE ? f.own * jet.number(s.a)[k] : (f.constant + f.slope * int(k)) * y[0] * x[k];
            return (middle(x, y, k, f.constant, f.slope) + last) * (1 / f.divisor);
        }
    }

    // False after the last order.
    MT_INLINE bool advance_numbers(size_t k) {
        const double factor = unit / int(k);
        for (const auto& [x, rate] : jet.rates_) x[k] = rate[k - 1] * factor;
        if (k + 1 < jet.length_ || system.shown.size() > system.states)
            for (const Operation& s : jet.steps_) s.h[k] = next_number(s, k);
        return k + 1 < jet.length_;
    }

    // The orders K + 1 each get their own code, in which the short sums have no loops.
    template <size_t... K>
    MT_INLINE void solve_numbers(std::index_sequence<K...>) {
        for (const Step& s : system.values)
            if (s.op) system.call(system.functions, s.op - 1, jet.number(s.a), jet.number(s.b), jet.number(s.out));
            else *jet.number(s.out) = combine(s, 0);
        if ((advance_numbers(K + 1) && ...))
            for (size_t k = sizeof...(K) + 1; advance_numbers(k);) ++k;
    }

    // Blocks [c, c + C) of the sum over the pairs of monomial m but the first and the last, which
    // hold its own degree. Lane j of vector c in row r of the diagonals is of order c W + r + j.
    template <size_t C>
    MT_INLINE void add_pairs(const Operation& s, const Form& f, size_t m, size_t c) {
        const size_t stride = jet.stride_, first = system.starts[m];
        const size_t count = std::max<size_t>(system.starts[m + 1], first + 2) - first - 2;
        const bool square = s.left == s.right && f.slope == 0;
        const u32* pairs = system.pairs.data() + 2 * first;
        double *left = jet.tables_[s.left], *right = jet.tables_[s.right];
        V sums[C][W] = {};
        for (size_t p = 1; p <= (square ? (count + 1) / 2 : count); ++p) {
            const size_t i = pairs[2 * p], j = pairs[2 * p + 1];
            const double weight = (f.constant + f.slope * system.degrees[i]) * (square && i != j ? 2 : 1);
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
        MT_UNROLL for (size_t b = 0; b < C; ++b)
            MT_UNROLL for (size_t r = 0; r < W; ++r) vector(diagonal(r), c + b) = sums[b][r];
    }

    MT_INLINE double* diagonal(size_t r) { return jet.diagonals_ + WIDEST + r * (jet.stride_ + WIDEST); }

    // Set monomial m of the result, in that column, to what the lower degrees give.
    MT_INLINE void drive(const Operation& s, const Form& f, size_t m, size_t column) {
        constexpr size_t TOGETHER = W == WIDEST ? 3 : 2;  // as many as the registers hold
        size_t c = 0;
        if (jet.length_ > (TOGETHER - 1) * W) add_pairs<TOGETHER>(s, f, m, 0), c = TOGETHER;
        for (; c * W < jet.length_; ++c) add_pairs<1>(s, f, m, c);
        double *h = block(s.out, 0) + column, terms[W];
        const size_t length = jet.length_;  // a copy, which no store can alias
        for (size_t k = 0; k < length; k += W) {
            V total = {};
            MT_UNROLL for (size_t r = 0; r < W; ++r) total += vector(diagonal(r) + k - r);
            vector(terms) = total;
            for (size_t l = 0; l < W && k + l < length; ++l) h[(k + l) * COLUMNS] = terms[l];
        }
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

    // Order k of the columns. Those past the degree are written again later.
    MT_INLINE void advance(const Operation& s, double degree, size_t k) {
        double* h = block(s.out, k);
        V sums[2] = {};
        if (s.op == COMBINE) {
            for (u32 i = s.a; i < s.b; ++i)
                for (size_t v = 0; v < 2; ++v) sums[v] += system.weights[i] * vector(block(system.terms[i], k), v);
        } else if (!s.convolves) {
            const double constant = *jet.number(s.b);
            for (size_t v = 0; v < 2; ++v) {
                const V a = vector(block(s.a, k), v), b = vector(block(s.b, k), v);
                sums[v] = s.op == ADD ? a + b : s.op == SUBTRACT ? a - b : s.op == MULTIPLY ? a * constant : a / constant;
            }
        } else {
            const Form f = form(s, degree);
            const bool square = s.left == s.right && f.slope == 0;
            add_edge(sums, f.constant * (square ? 2 : 1), s.left, s.right, s.out, k);
            if (!square) add_edge(sums, f.constant + f.slope * degree, s.right, s.left, s.out, k);
            for (size_t v = 0; v < 2; ++v)
                sums[v] = (sums[v] + vector(h, v) + f.own * vector(block(s.a, k), v)) * (1 / f.divisor);
        }
        for (size_t v = 0; v < 2; ++v) vector(h, v) = sums[v];
    }

    // The monomials [from, to), which have one degree.
    MT_INLINE void solve_columns(size_t from, size_t to) {
        const double degree = system.degrees[from];
        const size_t length = jet.length_;
        for (u32 slot = 0; slot < jet.inputs_; ++slot) copy_columns(jet.at(slot, 0) + from, block(slot, 0));
        for (const Operation& s : jet.steps_) {
            if (!s.convolves) continue;
            const Form f = form(s, degree);
            std::fill_n(block(s.out, 0), length * COLUMNS, 0.0);
            for (size_t m = from; m < to && degree > 1; ++m) drive(s, f, m, m - from);
        }
        for (size_t k = 0; k < jet.length_; ++k) {
            for (u32 i = 0; k && i < system.states; ++i)
                for (size_t v = 0; v < 2; ++v)
                    vector(block(i, k), v) = vector(block(system.rates[i], k - 1), v) * (unit / int(k));
            for (const Operation& s : jet.steps_) advance(s, degree, k);
        }
        for (u32 slot : jet.kept_)
            for (size_t k = 0; k < length; ++k) copy_columns(block(slot, k), jet.at(slot, k) + from);
        for (u32 slot = 0; degree < system.degrees.back() && slot < system.slots; ++slot)
            for (size_t m = from; jet.tables_[slot] && m < to; ++m) {
                double *series = jet.tables_[slot] + m * jet.stride_, *column = block(slot, 0) + (m - from);
                for (size_t k = 0; k < length; ++k) series[k] = column[k * COLUMNS];
            }
    }

    MT_INLINE void solve() {
        solve_numbers(std::make_index_sequence<W == WIDEST ? 0 : 20>());
        if (system.size == 1) return;
        for (u32 slot : jet.kept_)
            for (size_t k = 0; k < jet.length_; ++k) *jet.at(slot, k) = jet.number(slot)[k];
        for (size_t from = 1, to = 1; from < system.size; from = to) {
            const size_t end = std::min(system.size, from / W * W + COLUMNS);  // later ones are aligned
            while (to < end && system.degrees[to] == system.degrees[from]) ++to;
            if (jet.run_.stopped()) return;
            solve_columns(from, to);
        }
    }
};

namespace {

template <size_t W>
MT_INLINE void solve_as(Jet& jet, const System& system, double unit) {
    Jet::Solver<W>{jet, system, unit}.solve();
}

#ifdef MT_X86_DISPATCH
__attribute__((target("avx2,fma"))) void solve_avx2(Jet& jet, const System& system, double unit) {
    solve_as<4>(jet, system, unit);
}
__attribute__((target("avx512f,fma"))) void solve_avx512(Jet& jet, const System& system, double unit) {
    solve_as<8>(jet, system, unit);
}
#endif
void solve_baseline(Jet& jet, const System& system, double unit) {
    solve_as<sizeof(Vector<2>::type) / 8>(jet, system, unit);
}

size_t padded(size_t doubles) { return (doubles + WIDEST - 1) / WIDEST * WIDEST; }

}  // namespace

Jet::Jet(const System& system, u32 order, const char* instructions, Run& run)
    : system_(system), run_(run), length_(order + 1), pitch_(1), stride_(padded(length_)),
      solve_(solve_baseline), numbers_(system.slots * length_), tables_(system.slots),
      polynomials_(system.slots) {
    const size_t size = system.size, inputs = system.states + system.parameters.size() / size;
#ifdef MT_X86_DISPATCH
    if (std::strcmp(instructions, "baseline")) solve_ = solve_avx2;
    if (!std::strcmp(instructions, "avx512") && size > 1) solve_ = solve_avx512;
#endif
    std::vector<char> varies(system.slots), operand(system.slots);
    std::fill_n(varies.begin(), inputs, 1);
    for (const Step& s : system.steps) varies[s.out] = 1;
    for (const Step& s : system.steps) {
        const bool scales = (s.op == MULTIPLY || s.op == DIVIDE) && !varies[s.b];
        Operation step{s, s.a, s.b, s.op > SUBTRACT && s.op != COMBINE && !scales};
        if (s.op == DIVIDE && !scales) step.left = s.b, step.right = s.out;
        if (s.op == ROOT || s.op == CHAIN_DIVIDE) step.left = s.out;
        if (s.op == ROOT || s.op == POWER) step.right = s.out;
        if (step.convolves) operand[step.left] = operand[step.right] = 1;
        step.kind = s.op == MULTIPLY && s.a == s.b ? SQUARE : s.op;
        if (scales) step.kind = s.op == MULTIPLY ? TIMES_CONSTANT : OVER_CONSTANT;
        if (s.op != COMBINE) step.x = number(step.left), step.y = number(step.right);
        step.h = number(s.out);
        steps_.push_back(step);
    }
    for (u32 i = 0; i < system.states; ++i) rates_.emplace_back(number(i), number(system.rates[i]));
    inputs_ = u32(inputs);
    std::vector<char> kept(system.slots);
    std::fill_n(kept.begin(), inputs, 1);
    for (u32 slot : system.shown) kept[slot] = 1;
    for (u32 slot = 0; slot < system.slots; ++slot)
        if (kept[slot]) kept_.push_back(slot), polynomials_[slot] = number(slot);
    if (size > 1) {
        pitch_ = padded(size + 2 * WIDEST) | WIDEST;  // an odd number of cache lines
        const size_t blocks = system.slots * length_ * 2 * WIDEST, diagonals = WIDEST * (stride_ + WIDEST);
        const size_t tables = std::count(operand.begin(), operand.end(), 1) * size * stride_;
        storage_.resize(blocks + diagonals + kept_.size() * length_ * pitch_ + tables + WIDEST);
        blocks_ = storage_.data() + (WIDEST - reinterpret_cast<std::uintptr_t>(storage_.data()) / 8 % WIDEST);
        diagonals_ = blocks_ + blocks;
        double* next = diagonals_ + diagonals;
        for (u32 slot : kept_) polynomials_[slot] = next, next += length_ * pitch_;
        for (u32 slot = 0; slot < system.slots; ++slot)
            if (operand[slot]) tables_[slot] = next, next += size * stride_;
    }
    for (u32 slot = 0; slot < system.slots; ++slot) *number(slot) = system.constants[slot];
    for (u32 slot = system.states; slot < inputs; ++slot) set(slot, &system.parameters[(slot - system.states) * size]);
}

void Jet::set(u32 slot, const double* polynomial) {
    std::copy_n(polynomial, system_.size, at(slot, 0));
    *number(slot) = *polynomial;
}

void Jet::expand(const double* state, double unit) {
    for (u32 i = 0; i < system_.states; ++i) set(i, state + i * system_.size);
    solve_(*this, system_, unit);
}

}  // namespace mt

// The equations are those of mtaylor/kernel/steps.py. They hold for any grading: the start of a
// series is graded by the degree in the variables, and the rest by the order in time.
#include "jet.hpp"

#ifdef __GNUC__
#define MT_INLINE inline __attribute__((always_inline))
#else
#define MT_INLINE inline
#endif

namespace mt {

// h = (own a + Σ (constant + slope j) left_j right_(level - j)) / divisor, with h as 0 in the sum.
struct Jet::Form {
    double own, constant, slope, divisor;
};

// One order in time of one step, for all monomials.
struct Jet::Product {
    const double *left, *right, *weights, *a;
    double *out, *rising, *falling;  // the places of this order; the last two may be null
    const u32 *starts, *offsets;
    size_t size, stride, lanes;
    double own, divisor;
    bool recursive;
};

namespace {

constexpr size_t WIDEST = 8;

template <size_t W>
struct Vector {
#ifdef __GNUC__
    typedef double type __attribute__((vector_size(8 * W), aligned(8), may_alias));
#else
    typedef double type;
#endif
};

// total += the weighted products of the pairs [pair, end), in C vectors from `lane` on.
template <size_t W, size_t C>
MT_INLINE void add_pairs(const Jet::Product& p, const u32* pair, const u32* end, size_t lane,
                         typename Vector<W>::type& total) {
    typedef typename Vector<W>::type V;
    const double *left = p.left + lane, *right = p.right + lane;
    V even[C] = {}, odd[C] = {};
    for (; pair + 2 < end; pair += 4)
        for (size_t c = 0; c < C; ++c) {
            even[c] += ((const V*)(left + pair[0]))[c] * ((const V*)(right + pair[1]))[c];
            odd[c] += ((const V*)(left + pair[2]))[c] * ((const V*)(right + pair[3]))[c];
        }
    for (size_t c = 0; c < C; ++c) {
        if (pair < end) even[c] += ((const V*)(left + pair[0]))[c] * ((const V*)(right + pair[1]))[c];
        total += (even[c] + odd[c]) * ((const V*)(p.weights + lane))[c];
    }
}

template <size_t W>
MT_INLINE void multiply_as(const Jet::Product& given) {
    const Jet::Product p = given;
    for (size_t m = 0; m < p.size; ++m) {
        const u32 *pair = p.offsets + 2 * size_t(p.starts[m]), *end = p.offsets + 2 * size_t(p.starts[m + 1]);
        typename Vector<W>::type total = {};
        size_t lane = 0;
        for (; lane + 2 * W < p.lanes; lane += 3 * W) add_pairs<W, 3>(p, pair, end, lane, total);
        if (lane + W < p.lanes) add_pairs<W, 2>(p, pair, end, lane, total);
        else if (lane < p.lanes) add_pairs<W, 1>(p, pair, end, lane, total);
        double sums[W];
        std::memcpy(sums, &total, sizeof sums);
        for (size_t half = W / 2; half; half /= 2)
            for (size_t l = 0; l < half; ++l) sums[l] += sums[l + half];
        const double h = p.out[m] = p.recursive ? (p.own * p.a[m] + sums[0]) / p.divisor : sums[0];
        if (p.rising) p.rising[m * p.stride] = h;
        if (p.falling) p.falling[m * p.stride] = h;
    }
}

#ifdef MT_X86_DISPATCH
__attribute__((target("avx2,fma"))) void multiply_avx2(const Jet::Product& p) { multiply_as<4>(p); }
__attribute__((target("avx512f,fma"))) void multiply_avx512(const Jet::Product& p) { multiply_as<8>(p); }
#endif
void multiply_baseline(const Jet::Product& p) { multiply_as<sizeof(Vector<2>::type) / 8>(p); }

// The newest terms, which the step before may still be computing, come last.
template <class Weight>
MT_INLINE double convolve_numbers(const double* x, const double* y, u32 k, const Weight& weight) {
    double even = 0, odd = 0;
    u32 j = 1;
    for (; 2 * j < k; ++j) {
        even += weight(j) * x[j] * y[k - j];
        odd += weight(k - j) * x[k - j] * y[j];
    }
    if (2 * j == k) even += weight(j) * x[j] * y[j];
    return (even + odd) + (weight(0) * x[0] * y[k] + weight(k) * y[0] * x[k]);
}

}  // namespace

Jet::Jet(const System& system, u32 order, const char* instructions, Run& run)
    : system_(system), order_(order), run_(run), stride_((order / WIDEST + 2) * WIDEST),
      multiply_(multiply_baseline), tables_(system.slots),
      data_(size_t(system.slots) * (order + 1) * system.size) {
#ifdef MT_X86_DISPATCH
    if (!std::strcmp(instructions, "avx2")) multiply_ = multiply_avx2;
    if (!std::strcmp(instructions, "avx512")) multiply_ = multiply_avx512;
#endif
    const size_t size = system.size, inputs = system.states + system.parameters.size() / size;
    std::vector<char> varies(system.slots), rising(system.slots), falling(system.slots);
    std::fill_n(varies.begin(), inputs, 1);
    for (const Step& s : system.steps) varies[s.out] = 1;
    for (const Step& s : system.steps) {
        const bool scales = (s.op == MULTIPLY || s.op == DIVIDE) && !varies[s.b];
        Operation step{s, s.a, s.b, s.op > SUBTRACT && s.op != COMBINE && !scales};
        if (s.op == DIVIDE) step.left = s.b;
        if (s.op == ROOT || s.op == CHAIN_DIVIDE) step.left = s.out;
        if (s.op == DIVIDE || s.op == ROOT || s.op == POWER) step.right = s.out;
        if (step.convolves) rising[step.left] = falling[step.right] = 1;
        steps_.push_back(step);
    }
    for (u32 slot = 0; slot < system.slots; ++slot) *at(slot, 0) = system.constants[slot];
    for (u32 slot = system.states; slot < inputs; ++slot)
        std::copy_n(&system.parameters[(slot - system.states) * size], size, at(slot, 0));
    if (size == 1) return;

    const size_t count = std::count(rising.begin(), rising.end(), 1) + std::count(falling.begin(), falling.end(), 1);
    table_data_.resize(count * size * stride_ + WIDEST);
    double* next = table_data_.data();
    next += (WIDEST - reinterpret_cast<std::uintptr_t>(next) / 8 % WIDEST) % WIDEST;
    for (u32 slot = 0; slot < system.slots; ++slot) {
        if (rising[slot]) tables_[slot].rising = next, next += size * stride_;
        if (falling[slot]) tables_[slot].falling = next, next += size * stride_;
    }
    lane_weights_.resize(stride_);
    offsets_ = system.pairs;
    for (u32& offset : offsets_) offset *= u32(stride_);
}

MT_INLINE Jet::Form Jet::form(const Operation& s, double level) {
    switch (s.op) {
    case MULTIPLY: return {0, 1, 0, 1};
    case DIVIDE: return {1, -1, 0, *at(s.b, 0)};
    case ROOT: return {1, -1, 0, 2 * *at(s.out, 0)};
    case POWER: return {0, -level, *at(s.c, 0) + 1, level * *at(s.a, 0)};
    case CHAIN: return {0, 0, *at(s.c, 0), level};
    default: return {level * *at(s.c, 0), 0, -1, level * *at(s.b, 0)};
    }
}

MT_INLINE void Jet::combine(const Step& s, u32 k, size_t from, size_t to) {
    for (size_t m = from; m < to; ++m) {
        double sum = 0;
        for (u32 i = s.a; i < s.b; ++i) sum += system_.weights[i] * at(system_.terms[i], k)[m];
        at(s.out, k)[m] = sum;
    }
}

MT_INLINE void Jet::without_convolution(const Operation& s, u32 k, size_t from, size_t to) {
    if (s.op == COMBINE) return combine(s, k, from, to);
    const double *a = at(s.a, k), *b = at(s.b, k), constant = *at(s.b, 0);
    double* h = at(s.out, k);
    if (s.op == ADD) for (size_t m = from; m < to; ++m) h[m] = a[m] + b[m];
    else if (s.op == SUBTRACT) for (size_t m = from; m < to; ++m) h[m] = a[m] - b[m];
    else if (s.op == MULTIPLY) for (size_t m = from; m < to; ++m) h[m] = a[m] * constant;
    else for (size_t m = from; m < to; ++m) h[m] = a[m] / constant;
}

void Jet::advance_numbers(u32 k) {
    for (const Operation& s : steps_) {
        if (!s.convolves) {
            without_convolution(s, k, 0, 1);
            continue;
        }
        const double *x = at(s.left, 0), *y = at(s.right, 0);
        double& h = *at(s.out, k) = 0;
        if (s.op == MULTIPLY) {
            h = convolve_numbers(x, y, k, [](u32) { return 1.0; });
            continue;
        }
        const Form f = form(s, k);
        const double sum = f.slope == 0
            ? f.constant * convolve_numbers(x, y, k, [](u32) { return 1.0; })
            : convolve_numbers(x, y, k, [&](u32 j) { return f.constant + f.slope * int(j); });
        h = (f.own * *at(s.a, k) + sum) / f.divisor;
    }
}

void Jet::expand_in_variables() {
    const std::vector<u32>&degrees = system_.degrees, &starts = system_.starts, &pairs = system_.pairs;
    for (size_t from = 1, to = 1; from < system_.size; from = to) {
        while (to < system_.size && degrees[to] == degrees[from]) ++to;
        for (const Operation& s : steps_) {
            if (!s.convolves) {
                without_convolution(s, 0, from, to);
                continue;
            }
            if (run_.stopped()) return;
            const Form f = form(s, degrees[from]);
            const double *x = at(s.left, 0), *y = at(s.right, 0), *a = at(s.a, 0);
            double* h = at(s.out, 0);
            for (size_t m = from; m < to; ++m) {
                double sum = h[m] = 0;
                for (size_t i = 2 * size_t(starts[m]); i < 2 * size_t(starts[m + 1]); i += 2)
                    sum += (f.constant + f.slope * degrees[pairs[i]]) * x[pairs[i]] * y[pairs[i + 1]];
                h[m] = (f.own * a[m] + sum) / f.divisor;
            }
        }
    }
    for (u32 slot = 0; slot < system_.slots; ++slot) publish(slot, 0);
}

void Jet::publish(u32 slot, u32 k) {
    const double* h = at(slot, k);
    if (double* table = tables_[slot].rising)
        for (size_t m = 0; m < system_.size; ++m) table[m * stride_ + k] = h[m];
    if (double* table = tables_[slot].falling)
        for (size_t m = 0; m < system_.size; ++m) table[m * stride_ + order_ - k] = h[m];
}

// Lanes above k meet the zeros that follow order 0 in a falling table, and have weight 0.
void Jet::advance_polynomials(u32 k) {
    const size_t size = system_.size;
    for (u32 slot = 0; slot < system_.states; ++slot) publish(slot, k);
    for (const Operation& s : steps_) {
        if (!s.convolves) {
            without_convolution(s, k, 0, size);
            publish(s.out, k);
            continue;
        }
        if (system_.pairs.size() > 50000 && run_.stopped()) return;
        const Form f = form(s, k);
        const bool square = s.left == s.right && f.slope == 0;
        const u32 lanes = square ? k / 2 + 1 : k + 1;
        for (u32 j = 0; j < stride_; ++j)
            lane_weights_[j] = j < lanes ? (f.constant + f.slope * j) * (square && 2 * j < k ? 2 : 1) : 0;
        if (s.left == s.out || s.right == s.out) {
            std::fill_n(at(s.out, k), size, 0.0);
            publish(s.out, k);
        }
        const Tables& own = tables_[s.out];
        multiply_({tables_[s.left].rising, tables_[s.right].falling + (order_ - k), lane_weights_.data(),
                   at(s.a, k), at(s.out, k), own.rising ? own.rising + k : nullptr,
                   own.falling ? own.falling + (order_ - k) : nullptr, system_.starts.data(),
                   offsets_.data(), size, stride_, lanes, f.own, f.divisor, s.op != MULTIPLY});
    }
}

void Jet::expand(const double* state, double unit) {
    const size_t size = system_.size;
    for (u32 i = 0; i < system_.states; ++i) std::copy_n(state + i * size, size, at(i, 0));
    for (const Step& s : system_.values)
        if (s.op) system_.call(system_.functions, s.op - 1, at(s.a, 0), at(s.b, 0), at(s.out, 0));
        else combine(s, 0, 0, 1);
    if (size > 1) expand_in_variables();
    for (u32 k = 1; k <= order_; ++k) {
        for (u32 i = 0; i < system_.states; ++i) {
            const double* rate = at(system_.rates[i], k - 1);
            double* x = at(i, k);
            if (size == 1) *x = *rate * unit / k;
            else for (size_t m = 0; m < size; ++m) x[m] = rate[m] * unit / k;
        }
        if (k == order_ && system_.shown.size() == system_.states) break;
        if (size == 1) advance_numbers(k);
        else advance_polynomials(k);
    }
}

}  // namespace mt

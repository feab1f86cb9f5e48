// Real polynomials of order 1 or 2 in a few variables, as gradients and Hessians need them.
//
// The general loops take longer to choose a method than these take to compute. The terms are
// stored as 1, the k variables, and then for each variable i its products with those from i on.
#include <cfloat>

#include "box.hpp"
#include "program.hpp"

namespace mt {
namespace {

constexpr u32 MAX_VARIABLES = 20;  // beyond these limits, the general loops are faster
constexpr u32 MAX_PAIRS = 64;      // of slopes in a product
constexpr size_t MAX_ALIGNED = 64;  // terms of operands that need no rearranging
constexpr size_t MAX_SLOTS = 32, SCRATCH = 3000;

// Other constants may make a result constant; see constants.hpp.
bool is_ordinary(const Block& a) { return a.degree || (std::isfinite(a.data[0]) && a.data[0] != 0); }

bool has_finite_slopes(const Block& a) {
    double sum = 0;
    for (u32 i = 0; i <= a.k; ++i) sum += a.data[i];
    return std::isfinite(sum);
}

// The variables of two polynomials, and where those of each are among them.
class BothSupports : public Support {
public:
    BothSupports() : Support{} {}

    // False if they are too many.
    bool unite(const Block& a, const Block& b) {
        if (a.k > MAX_VARIABLES || b.k > MAX_VARIABLES) return false;
        const Block& wider = a.k >= b.k ? a : b;
        variables = wider.variables, k = wider.k;
        if (!a.k || !b.k) return true;
        u32 i = 0, j = 0, count = 0;
        for (; i < a.k || j < b.k; ++count) {
            const u32 x = i < a.k ? a.variables[i] : DROPPED, y = j < b.k ? b.variables[j] : DROPPED;
            storage_[count] = std::min(x, y);
            if (x <= y) places[0][i++] = count;
            if (y <= x) places[1][j++] = count;
        }
        variables = storage_, k = count;
        return k <= MAX_VARIABLES;
    }

    // Variable i times variable j, for j from i on, is this far plus j from the start.
    size_t row(size_t i) const { return 1 + k + i * (2 * k - i - 1) / 2; }

    // h = weight * a, for h of `size` terms and the operand `which`; the value is left to the caller.
    void set(double* h, size_t size, const Block& a, int which, double weight) const {
        const size_t aligned = a.k == k ? a.size : 0;
        for (size_t i = 0; i < aligned; ++i) h[i] = a.data[i] * weight;
        std::fill(h + aligned, h + size, 0.0);
        if (!aligned) add(h, a, which, weight);
    }

    // h += weight * a, likewise.
    void add(double* h, const Block& a, int which, double weight) const {
        const double* from = a.data;
        if (a.k == k) {
            for (size_t i = 0; i < a.size; ++i) h[i] += from[i] * weight;
            return;
        }
        const u32* to = places[which];
        for (u32 i = 0; i < a.k; ++i) h[1 + to[i]] += *++from * weight;
        for (u32 i = 0; a.degree > 1 && i < a.k; ++i) {
            double* out = h + row(to[i]);
            for (u32 j = i; j < a.k; ++j) out[to[j]] += *++from * weight;
        }
    }

    u32 places[2][MAX_VARIABLES];  // not set if an operand is a constant

private:
    u32 storage_[2 * MAX_VARIABLES];
};

// h += scale * x * y, for linear forms in k variables.
void add_products(double* __restrict h, const double* x, const double* y, size_t k, double scale) {
    for (size_t i = 0; i < k; h += k - ++i) {
        const double xi = x[i], yi = y[i];
        h[i] += xi * yi * scale;
        for (size_t j = i + 1; j < k; ++j) h[j] += (xi * y[j] + yi * x[j]) * scale;
    }
}

bool are_long_and_aligned(const Block& a, const Block& b, u32 k) {
    return std::max(a.size, b.size) > MAX_ALIGNED && (!a.k || a.k == k) && (!b.k || b.k == k);
}

// p * a + q * b, with its value left to the caller.
Poly* combination(const RealScalars& x, const BothSupports& both, u32 degree, double p, double q) {
    Poly* out = new_poly(x.ring, both, degree);
    const int first = x[1].size > x[0].size;
    both.set(out->block.data, out->block.size, x[first], first, first ? q : p);
    both.add(out->block.data, x[!first], !first, first ? p : q);
    return out;
}

// Runs a graded program by the equations of mtaylor/kernel/steps.py.
class LowOrderRun {
public:
    LowOrderRun(const Definition& program, u32 k) : program_(program), k_(k) {}

    // Gives the degree of the result.
    u32 find_degrees(const RealScalars& inputs, u32 order) {
        std::fill_n(degrees_, program_.slots, 0);
        for (u32 i = 0; i < program_.inputs; ++i) degrees_[i] = inputs[i].degree;
        for (const Step& s : program_.steps) {
            const u32 top = order - std::min(order, s.lag), a = degrees_[s.a], b = degrees_[s.b];
            u32 degree = a ? top : 0;
            if (s.op == ADD || s.op == SUBTRACT) degree = std::max(a, b);
            else if (s.op == MULTIPLY) degree = a + b;
            else if (s.op == DIVIDE) degree = b ? top : a;
            degrees_[s.out] = std::min(degree, top);
        }
        return degrees_[program_.result];
    }

    // False if the slots do not fit.
    bool compute(const RealScalars& inputs, const BothSupports& both, const Block& out) {
        size_t used = 0;
        for (u32 i = 0; i < program_.slots; used += size(i++)) {
            if (used + size(i) > SCRATCH) return false;
            slots_[i] = scratch_ + used;
        }
        slots_[program_.result] = out.data;
        for (u32 i = 0; i < program_.inputs; ++i) {
            value(i) = inputs[i].data[0];
            if (inputs[i].k == k_) slots_[i] = inputs[i].data;
            else if (degrees_[i]) both.set(slots_[i], size(i), inputs[i], i, 1);
        }
        compute_values();
        out.data[0] = value(program_.result);
        for (degree_ = 1; degree_ <= out.degree; ++degree_) {
            from_ = degree_ > 1 ? 1 + k_ : 1;
            count_ = degree_ > 1 ? k_ * (k_ + 1) / 2 : k_;
            for (const Step& step : program_.steps)
                if (degree_ <= degrees_[step.out]) advance(step);
        }
        return true;
    }

private:
    size_t size(u32 slot) const { return degrees_[slot] > 1 ? (k_ + 1) * (k_ + 2) / 2 : 1 + k_; }
    double& value(u32 slot) { return values_[slot][0]; }

    void compute_values() {
        for (const auto& [i, constant] : program_.constants) value(i) = constant;
        const npy_intp count = 1, steps[] = {8, 8, 8};
        for (const ValueStep& step : program_.values) {
            char* args[] = {reinterpret_cast<char*>(&value(step.a)), reinterpret_cast<char*>(&value(step.b)), nullptr};
            args[step.inputs] = reinterpret_cast<char*>(&value(step.out));
            step.real.function(args, &count, steps, step.real.data);
        }
        if (PyErr_Occurred()) throw PythonError{};
    }

    // The terms of the current degree, or null if the slot has none.
    const double* part(u32 slot) const { return degrees_[slot] < degree_ ? nullptr : slots_[slot] + from_; }

    void set(double* __restrict h, const double* x, double p, const double* y = nullptr, double q = 0) const {
        if (!x) x = y, p = q, y = nullptr;
        if (!x) std::fill_n(h, count_, 0.0);
        else if (!y) for (size_t i = 0; i < count_; ++i) h[i] = x[i] * p;
        else for (size_t i = 0; i < count_; ++i) h[i] = x[i] * p + y[i] * q;
    }

    void convolve(double* h, u32 a, u32 b, double scale) const {
        if (degree_ > 1 && degrees_[a] && degrees_[b]) add_products(h, slots_[a] + 1, slots_[b] + 1, k_, scale);
    }

    // Short blocks are truly divided, so that small cases with exact answers get them.
    void divide(double* h, double divisor) const {
        if (count_ > 32 && std::isnormal(1 / divisor)) for (size_t i = 0; i < count_; ++i) h[i] *= 1 / divisor;
        else for (size_t i = 0; i < count_; ++i) h[i] /= divisor;
    }

    void advance(const Step& s) {
        double* h = slots_[s.out] + from_;
        const double *a = part(s.a), *b = part(s.b);
        switch (s.op) {
        case ADD:
        case SUBTRACT:
            return set(h, a, 1, b, s.op == ADD ? 1 : -1);
        case MULTIPLY:
            set(h, a, value(s.b), b, value(s.a));
            return convolve(h, s.a, s.b, 1);
        case DIVIDE:
            set(h, a, 1, b, -value(s.out));
            convolve(h, s.b, s.out, -1);
            return divide(h, value(s.b));
        case ROOT:
            set(h, a, 1);
            convolve(h, s.out, s.out, -1);
            return divide(h, 2 * value(s.out));
        case CHAIN:
            set(h, a, value(s.b) * value(s.c));
            return convolve(h, s.a, s.b, value(s.c) / 2);
        case CHAIN_DIVIDE:
            set(h, a, value(s.c));
            convolve(h, s.b, s.out, -0.5);
            return divide(h, value(s.b));
        default:
            advance_power(s, h, a);
        }
    }

    // The argument is divided by its constant term first, so no product leaves the result's range.
    void advance_power(const Step& s, double* __restrict h, const double* a) {
        const double inverted = 1 / value(s.a), head = value(s.out) * value(s.c);
        if (a) for (size_t i = 0; i < count_; ++i) h[i] = a[i] * inverted * head;
        else std::fill_n(h, count_, 0.0);
        if (degree_ < 2) return;
        double weighted[MAX_VARIABLES];
        const double weight = (value(s.c) - 1) * (inverted / 2);
        for (size_t i = 0; i < k_; ++i) weighted[i] = slots_[s.a][1 + i] * weight;
        add_products(h, weighted, slots_[s.out] + 1, k_, 1);
    }

    const Definition& program_;
    size_t k_, from_ = 0, count_ = 0;
    u32 degree_ = 0, degrees_[MAX_SLOTS];
    double* slots_[MAX_SLOTS];
    double values_[MAX_SLOTS][9];  // the gaps keep NumPy from the slower loops for buffers that touch
    double scratch_[SCRATCH];
};

}  // namespace

// a + sign * b
PyObject* quadratic_sum(const RealScalars& x, double sign) {
    if (!is_quadratic(x.ring)) return nullptr;
    const Block &a = x[0], &b = x[1];
    const double value = sign > 0 ? a.data[0] + b.data[0] : a.data[0] - b.data[0];
    BothSupports both;
    if (!std::isfinite(value) || (sign < 0 && &a == &b) || !both.unite(a, b)) return nullptr;
    if (are_long_and_aligned(a, b, both.k)) return nullptr;
    Poly* out = combination(x, both, std::max(a.degree, b.degree), 1, sign);
    out->block.data[0] = value;
    return reinterpret_cast<PyObject*>(out);
}

PyObject* quadratic_product(const RealScalars& x) {
    if (!is_quadratic(x.ring)) return nullptr;
    const Block &a = x[0], &b = x[1];
    const u32 degree = std::min(a.degree + b.degree, x.ring->format->order);
    const bool has_pairs = degree > 1 && a.degree && b.degree;
    BothSupports both;
    if (!is_ordinary(a) || !is_ordinary(b) || !both.unite(a, b) || (has_pairs && a.k * b.k > MAX_PAIRS)) return nullptr;
    if (are_long_and_aligned(a, b, both.k)) return nullptr;
    if (a.degree && b.degree && !(has_finite_slopes(a) && has_finite_slopes(b))) return nullptr;
    Poly* out = combination(x, both, degree, b.data[0], a.data[0]);
    double* h = out->block.data;
    h[0] = a.data[0] * b.data[0];
    if (has_pairs && a.k == both.k && b.k == both.k) {
        add_products(h + 1 + both.k, a.data + 1, b.data + 1, both.k, 1);
    } else if (has_pairs) {
        for (u32 i = 0; i < a.k; ++i)
            for (u32 j = 0; j < b.k; ++j) {
                const u32 u = both.places[0][i], v = both.places[1][j];
                h[both.row(std::min(u, v)) + std::max(u, v)] += a.data[1 + i] * b.data[1 + j];
            }
    }
    return reinterpret_cast<PyObject*>(out);
}

// A result that may be irregular is declined, so that the program itself reports it.
PyObject* quadratic_program(PyObject* callable, PyObject* const* operands, size_t count) {
    const Definition& program = *reinterpret_cast<ProgramObject*>(callable)->definition;
    if (count != program.inputs || count > 2 || !program.real || program.slots > MAX_SLOTS) return nullptr;
    const RealScalars x(operands, count);
    if (!is_quadratic(x.ring) || !is_ordinary(x[0])) return nullptr;
    if (count > 1 && (!is_ordinary(x[1]) || &x[0] == &x[1])) return nullptr;
    BothSupports both;
    if (!both.unite(x[0], count > 1 ? x[1] : Block{})) return nullptr;
    LowOrderRun run(program, both.k);
    const u32 degree = run.find_degrees(x, x.ring->format->order);
    if (!degree) return nullptr;
    Ref result(reinterpret_cast<PyObject*>(new_poly(x.ring, both, degree)));
    const Block& out = as_poly(result.get())->block;
    if (!run.compute(x, both, out)) return nullptr;
    const bool underflows = program.watch_underflow && std::fabs(out.data[0]) < DBL_MIN;
    return underflows || !std::isfinite(out.data[0] + out.data[1] + out.data[out.size - 1]) ? nullptr : result.release();
}

}  // namespace mt

// add, subtract, multiply and inner: each output is a sum of terms.
#include "constants.hpp"
#include "operands.hpp"

namespace mt {
namespace {

u32 degree_of(const Term& term, u32 ceiling) {
    return std::min(ceiling, (term.a ? term.a->degree : 0) + (term.b ? term.b->degree : 0));
}

// Find the plan that the term needs, and give its cost.
double prepare(Layout* ring, Term& term, const Block& out, Held& held) {
    if (!term.a || !out.degree) return 1;
    if (!term.b) return double(term.a->size);
    const Block &a = *term.a, &b = *term.b;
    Variables storage;
    Support both = a.k == out.k || b.k == out.k ? Support(out) : unite(a, b, storage);
    if (is_shift(a, both.k) || is_shift(b, both.k)) return double(a.size + b.size);
    both = shaped(ring, both, degree_of(term, out.degree), held);
    const u32 degree = Format::attained(both, degree_of(term, out.degree));
    term.shape = both.shape;
    term.plan = find_plan(ring, both, degree, held);
    return product_work(term.plan, both.k, degree);
}

// Rounds each product and sum of the real constant terms by itself, from left to right, as NumPy
// would. A fused multiply-add could move the value off a pole or a tie.
void round_as_written(const Format& format, const Job& job) {
    const size_t lanes = format.tile_lanes();
    double parts[TILE];
    double* volatile rounded = parts;  // the compiler cannot see through this, and so cannot fuse
    for (size_t tile = 0; tile < format.tiles; ++tile) {
        const auto values = [&](const Block* a) { return a->data + tile * a->size * format.width; };
        double* out = values(job.out);
        for (size_t i = 0; i < job.count; ++i) {
            const Term& t = job.terms[i];
            double* part = i ? rounded : out;
            if (t.b) for (size_t l = 0; l < lanes; ++l) part[l] = values(t.a)[l] * values(t.b)[l] * t.re;
            else if (t.a) for (size_t l = 0; l < lanes; ++l) part[l] = values(t.a)[l] * t.re;
            else std::fill_n(part, lanes, t.re);
            part = rounded;
            for (size_t l = 0; i && l < lanes; ++l) out[l] += part[l];
        }
    }
}

inline bool gives_constant(const Format& format, Kind kind, const Term& a, const Term& b) {
    if (varies(a) && varies(b))
        return kind == Kind::subtract && a.a == b.a && in_all_lanes(format, a, &Value::is_finite);
    if (kind == Kind::add || kind == Kind::subtract) return sum_is_infinite(format, a, b);
    return product_vanishes(format, a, b) || product_is_infinite(format, a, b);
}

// The value of a job in one lane, by the very operations that NumPy would use.
Value value_as_written(const Format& format, Kind kind, const Job& job, size_t lane) {
    const double start = kind == Kind::inner ? 0.0 : -0.0;
    Value sum{start, start};
    for (const Term* t = job.terms; t < job.terms + job.count; ++t) {
        const Value a = value_of(format, *t, lane);
        Value part = a;
        if (kind == Kind::multiply || kind == Kind::inner) {
            const Value b = t->b ? value_of(format, *t->b, lane) : Value{t->re, t->im};
            part = format.complex_values ? Value{a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re} : Value{a.re * b.re, 0};
        } else if (t->a) {
            part = {a.re * t->re, a.im * t->re};
        }
        sum = {sum.re + part.re, sum.im + part.im};
    }
    return sum;
}

// The loops may give a zero part of a complex value either sign, but that sign chooses the side
// of a branch cut. And along complex directions, an infinite value must stay real.
void settle_complex_values(const Format& format, Kind kind, const Job& job) {
    if (!format.complex_values && job.out->degree) return;
    const size_t imaginary = format.tile_lanes();
    for (size_t lane = 0; lane < format.lanes; ++lane) {
        double* out = value_place(format, *job.out, lane);
        if (!format.complex_values) {
            if (out[imaginary] != 0) out[0] = value_as_written(format, kind, job, lane).re, out[imaginary] = 0;
        } else if (kind != Kind::inner && (out[0] == 0 || out[imaginary] == 0)) {
            const Value written = value_as_written(format, kind, job, lane);
            if (out[0] == written.re) out[0] = written.re;
            if (out[imaginary] == written.im) out[imaginary] = written.im;
        }
    }
}

class Sums {
public:
    Sums(Operands& operands, Kind kind, bool unary, u32 ceiling)
        : operands_(operands), format_(*operands.ring->format), kind_(kind), unary_(unary),
          ceiling_(std::min(ceiling, format_.order)) {}

    double bytes(size_t index) {
        Support support = gather(index);
        support = shaped(operands_.ring, support, degree_);
        const double bytes = poly_bytes(format_, support.k, format_.size(support, degree_));
        terms_.resize(0);
        held_.clear();
        return bytes;
    }

    Poly* add(size_t index) {
        const size_t first = terms_.size();
        Ref out(reinterpret_cast<PyObject*>([&] {
            const Support support = gather(index);
            return new_poly(operands_.ring, support, degree_);
        }()));
        Block& block = as_poly(out.get())->block;
        double work = double(block.size);
        for (size_t i = first; i < terms_.size(); ++i)
            work += prepare(operands_.ring, terms_[i], block, held_);
        jobs_.push_back({&block, nullptr, terms_.size() - first, work});
        return as_poly(out.release());
    }

    bool full() const { return terms_.size() >= 512; }

    void flush() {
        const Term* terms = terms_.begin();
        for (Job& job : jobs_) {
            job.terms = terms;
            terms += job.count;
        }
        execute(format_, jobs_.begin(), jobs_.size());
        if (format_.complex)
            for (const Job& job : jobs_) settle_complex_values(format_, kind_, job);
        jobs_.resize(0);
        terms_.resize(0);
        held_.clear();
    }

private:
    // Append the terms of one output; set degree_ and give the support.
    Support gather(size_t index) {
        const size_t first = terms_.size();
        degree_ = 0;
        bool constant = false;
        for (size_t along = 0; along < operands_.length; ++along) {
            Term a = operands_.get(0, index, along, held_);
            if (unary_) {
                push({a.a, nullptr, kind_ == Kind::subtract ? -1.0 : 1.0, 0, nullptr});
                continue;
            }
            Term b = operands_.get(1, index, along, held_);
            // The zeros of a constant matrix are structure: they add no variables.
            if (kind_ == Kind::inner && product_vanishes(format_, a, b)) continue;
            constant |= gives_constant(format_, kind_, a, b);
            if (kind_ == Kind::subtract) b.re = -b.re, b.im = -b.im;
            if (!a.a) std::swap(a, b);
            if (kind_ == Kind::add || kind_ == Kind::subtract) {
                push(a);
                push(b);
            } else {
                push({a.a, b.a, b.re, b.im, nullptr});
            }
        }
        if (constant && (kind_ != Kind::inner || varying_factors_are_finite(first))) degree_ = 0;
        if (!degree_) return {nullptr, 0};
        return unite_terms(terms_.begin() + first, terms_.size() - first, format_.n, support_);
    }

    bool varying_factors_are_finite(size_t first) {
        for (size_t i = first; i < terms_.size(); ++i)
            for (const Block* factor : {terms_[i].a, terms_[i].b})
                if (factor && factor->degree && !in_all_lanes(format_, Term{factor}, &Value::is_finite)) return false;
        return true;
    }

    void push(const Term& term) {
        terms_.push_back(term);
        degree_ = std::max(degree_, degree_of(term, ceiling_));
    }

    Operands& operands_;
    const Format& format_;
    Kind kind_;
    bool unary_;
    u32 ceiling_, degree_ = 0;
    SmallVector<Term, 16> terms_;
    SmallVector<Job, 8> jobs_;
    Variables support_;
    Held held_;
};

// Whether a term of a recipe holds a constant 0 or infinity, which may make the sum a constant.
bool needs_care(const Format& format, const Term& term) {
    if (!std::isfinite(term.re) || (term.a && term.re == 0)) return true;
    for (const Block* factor : {term.a, term.b})
        if (factor && !factor->degree) {
            const Value value = value_of(format, *factor, 0);
            if (!value.is_finite() || (term.b && value.is_zero())) return true;
        }
    return false;
}

// (a, b); a sum also (a), and a product (a, b, degree), where terms above `degree` are left out.
PyObject* combine(Kind kind, PyObject* const* args, Py_ssize_t count) {
    return guarded([&] {
        if (count != 2 && count != (kind == Kind::add || kind == Kind::subtract ? 1 : 3))
            fail(PyExc_TypeError, "expected two operands");
        if (count == 2 && kind != Kind::inner)
            if (PyObject* result = combine_aligned(kind, args[0], args[1])) return result;
        const size_t ceiling = count == 3 ? PyLong_AsSize_t(args[2]) : DROPPED;
        if (count == 3 && PyErr_Occurred()) throw PythonError{};
        const size_t given = std::min<size_t>(count, 2);
        Operands operands(args, given, kind == Kind::inner);
        Sums sums(operands, kind, count == 1, u32(std::min<size_t>(ceiling, DROPPED)));
        Ref result(sweep(operands, sums));
        if (!operands.note) return result.release();
        const char* names[] = {"add", "subtract", "multiply", "inner"};
        const Ref name(PyUnicode_FromString(names[int(kind)]));
        PyObject* details[] = {name.get(), result.get(), args[0], args[given - 1]};
        return call_python(operands.note, details, 2 + given);
    });
}

}  // namespace

PyObject* combine_aligned(Kind kind, PyObject* left, PyObject* right) {
    const bool swapped = !is_poly(left);
    if (swapped) std::swap(left, right);
    if (!is_poly(left) || as_poly(left)->note) return nullptr;
    Layout* ring = as_poly(left)->ring;
    const Format& format = *ring->format;
    const Block& a = as_poly(left)->block;
    Term terms[2];  // set one by one, since GCC clears a whole array with a slow instruction
    terms[0] = {&a, nullptr, 1, 0, nullptr, nullptr};
    terms[1] = {nullptr, nullptr, 1, 0, nullptr, nullptr};
    u32 degree = a.degree;
    double work = double(a.size);
    Held held;
    if (PyFloat_CheckExact(right)) {
        const double number = PyFloat_AS_DOUBLE(right);
        if (!std::isfinite(number) || (number == 0 && kind == Kind::multiply)) return nullptr;
        terms[kind != Kind::multiply].re = number;
    } else {
        if (!is_poly(right) || as_poly(right)->ring != ring || as_poly(right)->note) return nullptr;
        const Block& b = as_poly(right)->block;
        if (kind == Kind::subtract && left == right) return nullptr;
        if (a.k != b.k || (a.k != format.n && !std::equal(a.variables, a.variables + a.k, b.variables)))
            return nullptr;
        terms[1].a = &b;
        degree = std::max(a.degree, b.degree);
        if (kind == Kind::multiply) {
            degree = std::min(a.degree + b.degree, format.order);
            const Support both = shaped(ring, a, degree, held);
            degree = format.attained(both, degree);
            terms[0].b = &b;
            terms[0].shape = both.shape;
            terms[0].plan = find_plan(ring, both, degree, held);
            work = product_work(terms[0].plan, a.k, degree);
        }
    }
    if (kind == Kind::subtract) terms[!swapped].re = -terms[!swapped].re, terms[!swapped].im = -0.0;
    Ref out(reinterpret_cast<PyObject*>(new_poly(ring, a, degree)));
    const Job job{&as_poly(out.get())->block, terms, size_t(kind == Kind::multiply ? 1 : 2), work};
    execute(format, job);
    if (format.complex) settle_complex_values(format, kind, job);
    return out.release();
}

PyObject* sum_of_terms(PyObject* recipe, PyObject* const* polys, size_t count) {
    if (!count || !is_poly(polys[0]) || !PyTuple_CheckExact(recipe)) throw Unsupported{};
    Layout* ring = as_poly(polys[0])->ring;
    SmallVector<Term, 16> terms;
    u32 degree = 0;
    size_t next = 0;
    const auto factor = [&] {
        if (next == count || !is_poly(polys[next]) || as_poly(polys[next])->ring != ring || as_poly(polys[next])->note)
            throw Unsupported{};
        return &as_poly(polys[next++])->block;
    };
    for (Py_ssize_t i = 0; i + 1 < PyTuple_GET_SIZE(recipe); i += 2) {
        PyObject *weight = PyTuple_GET_ITEM(recipe, i), *factors = PyTuple_GET_ITEM(recipe, i + 1);
        if (!PyFloat_CheckExact(weight)) throw Unsupported{};
        Term term{nullptr, nullptr, PyFloat_AS_DOUBLE(weight), 0, nullptr};
        if (factors != Py_None) term.a = factor();
        if (factors == Py_True) term.b = factor();
        if (needs_care(*ring->format, term)) throw Unsupported{};
        degree = std::max(degree, degree_of(term, ring->format->order));
        terms.push_back(term);
    }
    Variables storage;
    Held held;
    Ref out(reinterpret_cast<PyObject*>(new_poly(ring, unite_terms(terms.begin(), terms.size(), ring->format->n, storage), degree)));
    Job job{&as_poly(out.get())->block, terms.begin(), terms.size(), 0};
    for (Term& term : terms) job.work += prepare(ring, term, *job.out, held);
    execute(*ring->format, job);
    if (!ring->format->complex_values && (job.count > 1 || terms[0].re != 1)) round_as_written(*ring->format, job);
    return out.release();
}

PyObject* add(PyObject*, PyObject* const* args, Py_ssize_t n) { return combine(Kind::add, args, n); }
PyObject* subtract(PyObject*, PyObject* const* args, Py_ssize_t n) { return combine(Kind::subtract, args, n); }
PyObject* multiply(PyObject*, PyObject* const* args, Py_ssize_t n) { return combine(Kind::multiply, args, n); }
PyObject* inner(PyObject*, PyObject* const* args, Py_ssize_t n) { return combine(Kind::inner, args, n); }

}  // namespace mt

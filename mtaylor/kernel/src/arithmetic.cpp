// add, subtract, multiply and inner: each output is a sum of terms.
#include "operands.hpp"

namespace mt {
namespace {

u32 degree_of(const Term& term, u32 ceiling) {
    return std::min(ceiling, (term.a ? term.a->degree : 0) + (term.b ? term.b->degree : 0));
}

// Find the plan that the term needs, and give its cost.
double prepare(Layout* ring, Term& term, const Block& out, Held& held) {
    if (!term.a) return 1;
    if (!term.b) return double(term.a->size);
    const Block &a = *term.a, &b = *term.b;
    Variables storage;
    const u32 k = a.k == out.k || b.k == out.k ? out.k : unite(a, b, storage).k;
    if (is_shift(*ring->format, a, k) || is_shift(*ring->format, b, k)) return double(a.size + b.size);
    term.plan = find_plan(ring, k, degree_of(term, out.degree), held);
    return product_work(term.plan, k, degree_of(term, out.degree));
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

class Sums {
public:
    Sums(Operands& operands, Kind kind, u32 ceiling)
        : operands_(operands), format_(*operands.ring->format), kind_(kind),
          ceiling_(std::min(ceiling, format_.order)) {}

    double bytes(size_t index) {
        const Support support = gather(index);
        const double bytes = poly_bytes(format_, support.k, degree_);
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
        jobs_.resize(0);
        terms_.resize(0);
        held_.clear();
    }

private:
    // Append the terms of one output; set degree_ and give the support.
    Support gather(size_t index) {
        const size_t first = terms_.size();
        degree_ = 0;
        for (size_t along = 0; along < operands_.length; ++along) {
            Term a = operands_.get(0, index, along, held_), b = operands_.get(1, index, along, held_);
            if (kind_ == Kind::subtract) b.re = -b.re, b.im = -b.im;
            if (!a.a) std::swap(a, b);
            if (kind_ == Kind::add || kind_ == Kind::subtract) {
                push(a);
                push(b);
            } else if (b.a) {
                push({a.a, b.a, 1, 0, nullptr});
            } else if (kind_ == Kind::multiply || b.re != 0 || b.im != 0 || !has_finite_value(*a.a)) {
                // The zeros of a constant matrix are structure: they add no variables.
                push({a.a, nullptr, b.re, b.im, nullptr});
            }
        }
        return unite_terms(terms_.begin() + first, terms_.size() - first, format_.n, support_);
    }

    bool has_finite_value(const Block& a) const {
        for (size_t tile = 0; tile < format_.tiles; ++tile)
            for (size_t i = 0; i < format_.width; ++i)
                if (!std::isfinite(a.data[tile * a.size * format_.width + i])) return false;
        return true;
    }

    void push(const Term& term) {
        terms_.push_back(term);
        degree_ = std::max(degree_, degree_of(term, ceiling_));
    }

    Operands& operands_;
    const Format& format_;
    Kind kind_;
    u32 ceiling_, degree_ = 0;
    SmallVector<Term, 16> terms_;
    SmallVector<Job, 8> jobs_;
    Variables support_;
    Held held_;
};

// (a, b) or (a, b, degree): terms above `degree` are left out.
PyObject* combine(Kind kind, PyObject* const* args, Py_ssize_t count) {
    return guarded([&] {
        if (count != 2 && (count != 3 || kind == Kind::add || kind == Kind::subtract))
            fail(PyExc_TypeError, "expected two operands");
        if (count == 2 && kind != Kind::inner)
            if (PyObject* result = combine_aligned(kind, args[0], args[1])) return result;
        const size_t ceiling = count == 3 ? PyLong_AsSize_t(args[2]) : DROPPED;
        if (count == 3 && PyErr_Occurred()) throw PythonError{};
        Operands operands(args, 2, kind == Kind::inner);
        Sums sums(operands, kind, u32(std::min<size_t>(ceiling, DROPPED)));
        return sweep(operands, sums);
    });
}

}  // namespace

PyObject* combine_aligned(Kind kind, PyObject* left, PyObject* right) {
    const bool swapped = !is_poly(left);
    if (swapped) std::swap(left, right);
    if (!is_poly(left)) return nullptr;
    Layout* ring = as_poly(left)->ring;
    const Format& format = *ring->format;
    const Block& a = as_poly(left)->block;
    Term terms[2] = {{&a, nullptr, 1, 0, nullptr}, {nullptr, nullptr, 1, 0, nullptr}};
    u32 degree = a.degree;
    double work = double(a.size);
    Held held;
    if (PyFloat_CheckExact(right)) {
        terms[kind != Kind::multiply].re = PyFloat_AS_DOUBLE(right);
    } else {
        if (!is_poly(right) || as_poly(right)->ring != ring) return nullptr;
        const Block& b = as_poly(right)->block;
        if (a.k != b.k || (a.k != format.n && !std::equal(a.variables, a.variables + a.k, b.variables)))
            return nullptr;
        terms[1].a = &b;
        degree = std::max(a.degree, b.degree);
        if (kind == Kind::multiply) {
            degree = std::min(a.degree + b.degree, format.order);
            terms[0].b = &b;
            terms[0].plan = find_plan(ring, a.k, degree, held);
            work = product_work(terms[0].plan, a.k, degree);
        }
    }
    if (kind == Kind::subtract) terms[!swapped].re = -terms[!swapped].re;
    Ref out(reinterpret_cast<PyObject*>(new_poly(ring, a, degree)));
    const Job job{&as_poly(out.get())->block, terms, size_t(kind == Kind::multiply ? 1 : 2), work};
    execute(format, job);
    return out.release();
}

PyObject* sum_of_terms(PyObject* recipe, PyObject* const* polys, size_t count) {
    if (!count || !is_poly(polys[0]) || !PyTuple_CheckExact(recipe)) throw Unsupported{};
    Layout* ring = as_poly(polys[0])->ring;
    SmallVector<Term, 16> terms;
    u32 degree = 0;
    size_t next = 0;
    const auto factor = [&] {
        if (next == count || !is_poly(polys[next]) || as_poly(polys[next])->ring != ring) throw Unsupported{};
        return &as_poly(polys[next++])->block;
    };
    for (Py_ssize_t i = 0; i + 1 < PyTuple_GET_SIZE(recipe); i += 2) {
        PyObject *weight = PyTuple_GET_ITEM(recipe, i), *factors = PyTuple_GET_ITEM(recipe, i + 1);
        if (!PyFloat_CheckExact(weight)) throw Unsupported{};
        Term term{nullptr, nullptr, PyFloat_AS_DOUBLE(weight), 0, nullptr};
        if (factors != Py_None) term.a = factor();
        if (factors == Py_True) term.b = factor();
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

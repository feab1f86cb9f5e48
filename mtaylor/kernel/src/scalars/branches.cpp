// Comparisons, abs, maximum and minimum of real scalars that are plainly no tie.
//
// mtaylor/algebra/polys/near_ties.py explains the test, and deals with all that fail it.
#include "box.hpp"

#include <numpy/arrayscalars.h>

namespace mt {
namespace {

double steepness(const Format& format, const Block& a) {
    double sum = 0;
    for (size_t i = 1; a.degree && i < format.size(a, 1); ++i) sum += std::fabs(a.data[i]);
    return sum;
}

Ref attribute(void* object, PyObject* name) {
    return Ref(into_python([&] { return PyObject_GetAttr(static_cast<PyObject*>(object), name); }));
}

bool are_apart(const RealScalars& x, bool is_comparison) {
    static PyObject *const ORIGIN = PyUnicode_InternFromString("origin"), *const LARGEST = PyUnicode_InternFromString("largest"),
                           *const MET_TOLERANCE = PyUnicode_InternFromString("met_tolerance");
    const Ref origin = attribute(x.ring, ORIGIN);
    if (origin.get() == Py_None) return false;
    const double largest = PyFloat_AsDouble(attribute(origin.get(), LARGEST).get());
    if (PyErr_Occurred()) throw PythonError{};
    const double a = x[0].data[0], b = x[1].data[0], gap = std::fabs(a - b);
    const double close = PyFloat_AS_DOUBLE(setting(CLOSE)), step = PyFloat_AS_DOUBLE(setting(STEP));
    if (!std::isfinite(a) || b != b) return false;
    if (is_comparison && a != 0 && b != 0 && std::min(std::fabs(a), std::fabs(b)) <= close &&
        PyObject_SetAttr(origin.get(), MET_TOLERANCE, Py_True))
        throw PythonError{};
    if (std::isinf(b) || gap > close * (largest + std::fabs(b))) return true;
    const double slope = steepness(*x.ring->format, x[0]) + steepness(*x.ring->format, x[1]);
    return slope != 0 && gap > step * largest * slope;
}

PyObject* truth(bool holds) { return Py_NewRef(holds ? PyArrayScalar_True : PyArrayScalar_False); }

}  // namespace

PyObject* take_branch(Setting which, PyObject* a, PyObject* b) {
    static PyObject* const ZERO = PyFloat_FromDouble(0);
    const Ref first(Py_NewRef(a)), second(Py_NewRef(which == MAGNITUDE ? ZERO : b));
    PyObject* sides[] = {first.get(), second.get()};
    if (which == SMALLER) std::swap(sides[0], sides[1]);
    const RealScalars x(sides, 2);
    if (!x.ring || x.ring->format->shared_values) return nullptr;
    const double left = x[0].data[0], right = x[1].data[0];
    if (which == EQUAL || which == NOT_EQUAL) return left == right ? nullptr : truth(which == NOT_EQUAL);
    if (!are_apart(x, which < MAGNITUDE)) return nullptr;
    if (which < MAGNITUDE) return truth((left < right) == (which < EQUAL));
    if (which == MAGNITUDE) return boxed(left < right ? negated(a) : Py_NewRef(a));
    PyObject* winner = left < right ? b : a;
    return boxed(is_poly(winner) ? Py_NewRef(winner) : constant(x.ring, winner == sides[0] ? left : right));
}

}  // namespace mt

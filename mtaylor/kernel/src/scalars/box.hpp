// What the files of this folder share. They keep Python frames out of loops over scalars, where
// a frame costs more than a small product. Each short way declines whatever is not plain, which
// then takes the general route; mtaylor/algebra/elementwise/fast_path.py is the other half.
#pragma once

#include "operands.hpp"

namespace mt {

struct Box {
    PyObject_HEAD
    PyObject *data, *empty_ring;
};

// The arguments of `define_boxes`. The comparisons are in the order of Py_LT to Py_GE.
enum Setting {
    SCALAR_TYPE, ARRAY_TYPE,
    OPERATOR, UFUNC, CALL, LENGTH, STEP, CLOSE, MASKED_MODULE, REFUSE_MASKED,
    PLUS, MINUS, TIMES, OVER, RAISE, NEGATIVE, ANGLE,
    LESS, LESS_EQUAL, EQUAL, NOT_EQUAL, GREATER, GREATER_EQUAL, MAGNITUDE, LARGER, SMALLER,
    SETTINGS
};

extern PyObject* settings;  // a tuple, set once
extern PyTypeObject ArrayBoxType;

inline PyObject* setting(Setting which) { return PyTuple_GET_ITEM(settings, which); }

// The data in a box; any other object stays as it is.
inline PyObject* unboxed(PyObject* object) {
    PyObject* type = reinterpret_cast<PyObject*>(Py_TYPE(object));
    const bool boxed = type == setting(SCALAR_TYPE) || type == setting(ARRAY_TYPE);
    return boxed && reinterpret_cast<Box*>(object)->data ? reinterpret_cast<Box*>(object)->data : object;
}

// Takes the reference. An error or NotImplemented passes through.
PyObject* boxed(PyObject* data);

// Whether it is a real number of Python's or NumPy's that is no wider than a double.
bool read_number(PyObject* object, double& number);

// Operands that are real polynomials with one lane and no note, all in one ring, or real numbers.
class RealScalars {
public:
    RealScalars(PyObject* const* objects, size_t count) {
        for (size_t i = 0; i < count; ++i) {
            PyObject* object = objects[i];
            if (is_poly(object) && !as_poly(object)->note && (!ring || ring == as_poly(object)->ring)) {
                ring = as_poly(object)->ring;
                blocks_[i] = &as_poly(object)->block;
            } else if (read_number(object, numbers_[i])) {
                blocks_[i] = &(constants_[i] = {{nullptr, 0}, 0, 1, numbers_ + i});
            } else {
                ring = nullptr;
                return;
            }
        }
        if (ring && ring->format->width != 1) ring = nullptr;
    }
    const Block& operator[](size_t i) const { return *blocks_[i]; }

    Layout* ring = nullptr;  // null if the operands are of another kind

private:
    const Block* blocks_[MAX_OPERANDS];
    Block constants_[MAX_OPERANDS];
    double numbers_[MAX_OPERANDS];
};

inline PyObject* constant(Layout* ring, double value) {
    Poly* poly = new_poly(ring, {nullptr, 0}, 0);
    poly->block.data[0] = value;
    return reinterpret_cast<PyObject*>(poly);
}

inline bool is_quadratic(const Layout* ring) { return ring && ring->format->plain && ring->format->order <= 2; }

// The short ways. They take unboxed operands, throw on an error, and give null to decline.
PyObject* quadratic_sum(const RealScalars& operands, double sign);
PyObject* quadratic_product(const RealScalars& operands);
PyObject* quadratic_program(PyObject* program, PyObject* const* operands, size_t count);
PyObject* negated(PyObject* data);  // may give NotImplemented
PyObject* take_branch(Setting which, PyObject* a, PyObject* b);  // the result is boxed, or a np.bool_

void define_array_box_type();
Function references, claim, quick_tensor, floats, seed, stack, derivatives, last_term, relabel;

}  // namespace mt

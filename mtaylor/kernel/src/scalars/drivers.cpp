// The two ends of a driver's call: making the variables, and reading the function's result.
//
// Each gives None unless the ring is real and has one lane; most also need it to be plain.
#include "box.hpp"

namespace mt {
namespace {

void expect(Py_ssize_t count, Py_ssize_t wanted) {
    if (count != wanted || !settings) fail(PyExc_TypeError, "wrong number of arguments");
}

Layout* real_ring(PyObject* object) {
    auto* ring = reinterpret_cast<Layout*>(object);
    return PyObject_TypeCheck(object, &LayoutType) && ring->format && ring->format->width == 1 ? ring : nullptr;
}

Layout* simple_ring(PyObject* object) {
    Layout* ring = real_ring(object);
    return ring && ring->format->plain ? ring : nullptr;
}

PyArrayObject* contiguous_array(PyObject* object, int type) {
    auto* array = reinterpret_cast<PyArrayObject*>(object);
    return PyArray_CheckExact(object) && PyArray_TYPE(array) == type && PyArray_ISCARRAY_RO(array) ? array : nullptr;
}

// As `note_point` in mtaylor/algebra/polys/near_ties.py. Gives the copy of the point.
Ref note_point(PyObject* ring, PyArrayObject* point, PyObject* origin_type) {
    static PyObject *const ORIGIN = PyUnicode_InternFromString("origin"), *const VALUES = PyUnicode_InternFromString("_values"),
                           *const LARGEST = PyUnicode_InternFromString("largest");
    npy_intp shape[] = {PyArray_SIZE(point), 1};
    Ref values(PyArray_SimpleNew(2, shape, NPY_DOUBLE));
    double largest = 1;
    for (npy_intp i = 0; i < shape[0]; ++i) {
        const double value = values.data<double>()[i] = static_cast<const double*>(PyArray_DATA(point))[i];
        if (std::isfinite(value)) largest = std::max(largest, std::fabs(value));
    }
    auto* type = reinterpret_cast<PyTypeObject*>(origin_type);
    if (!PyType_Check(origin_type) || type->tp_new != PyBaseObject_Type.tp_new) fail(PyExc_TypeError, "expected a plain class");
    const Ref origin(type->tp_new(type, Ref(PyTuple_New(0)).get(), nullptr));
    if (PyObject_SetAttr(origin.get(), VALUES, values.get()) ||
        PyObject_SetAttr(origin.get(), LARGEST, Ref(PyFloat_FromDouble(largest)).get()) ||
        PyObject_SetAttr(ring, ORIGIN, origin.get()))
        throw PythonError{};
    return values;
}

void write_derivatives(const Block& a, size_t n, long order, double* out) {
    const u32* variables = a.variables;
    if (order == 1) {
        for (u32 i = 0; i < a.k; ++i) out[variables[i]] = a.data[1 + i];
        return;
    }
    const double* term = a.data + 1 + a.k;
    for (u32 i = 0; a.degree > 1 && i < a.k; ++i) {
        out[variables[i] * (n + 1)] = 2 * *term++;
        for (u32 j = i + 1; j < a.k; ++j) out[variables[i] * n + variables[j]] = out[variables[j] * n + variables[i]] = *term++;
    }
}

}  // namespace

// floats(point): a float, or a list or tuple of floats and small integers, as an array.
PyObject* floats(PyObject*, PyObject* const* args, Py_ssize_t count) {
    return guarded([&] {
        expect(count, 1);
        const bool is_list = PyList_CheckExact(args[0]) || PyTuple_CheckExact(args[0]);
        const Ref items(is_list ? PySequence_Tuple(args[0]) : PyTuple_Pack(1, args[0]));
        npy_intp size = PyTuple_GET_SIZE(items.get());
        if (!size) Py_RETURN_NONE;
        Ref result(PyArray_SimpleNew(is_list, &size, NPY_DOUBLE));
        for (npy_intp i = 0; i < size; ++i) {
            PyObject* item = PyTuple_GET_ITEM(items.get(), i);
            if (!(PyFloat_Check(item) || PyLong_CheckExact(item)) || !read_number(item, result.data<double>()[i])) Py_RETURN_NONE;
        }
        return result.release();
    });
}

// seed(ring, point, Origin): the ring's variables about one point, boxed and in its shape. The
// ring must have no lanes.
PyObject* seed(PyObject*, PyObject* const* args, Py_ssize_t count) {
    return guarded([&] {
        expect(count, 3);
        Layout* ring = real_ring(args[0]);
        PyArrayObject* point = contiguous_array(args[1], NPY_DOUBLE);
        if (!ring || !point || !ring->format->order || PyArray_SIZE(point) != npy_intp(ring->format->n)) Py_RETURN_NONE;
        const int ndim = PyArray_NDIM(point);
        SmallVector<npy_intp, 8> shape(ndim);
        std::copy_n(PyArray_DIMS(point), ndim, shape.begin());
        const Ref values = note_point(args[0], point, args[2]);
        const auto variable = [&](u32 v) {
            Poly* poly = new_poly(ring, {&v, 1}, 1);
            poly->block.data[0] = values.data<double>()[v];
            if (poly->block.degree) poly->block.data[1] = 1;  // a cap of 0 leaves no term
            return reinterpret_cast<PyObject*>(poly);
        };
        if (!ndim) return boxed(variable(0));
        Ref result(PyArray_SimpleNew(ndim, shape.begin(), NPY_OBJECT));
        for (u32 v = 0; v < ring->format->n; ++v) Py_XSETREF(result.data<PyObject*>()[v], variable(v));
        return boxed(result.release());
    });
}

// stack(scalars): a list or tuple of boxed scalars as a boxed array. Any one ring will do.
PyObject* stack(PyObject*, PyObject* const* args, Py_ssize_t count) {
    return guarded([&] {
        expect(count, 1);
        if (!PyList_CheckExact(args[0]) && !PyTuple_CheckExact(args[0])) Py_RETURN_NONE;
        const Ref items(PySequence_Tuple(args[0]));
        npy_intp size = PyTuple_GET_SIZE(items.get());
        if (!size) Py_RETURN_NONE;
        Ref result(PyArray_SimpleNew(1, &size, NPY_OBJECT));
        PyObject** entries = result.data<PyObject*>();
        for (npy_intp i = 0; i < size; ++i) {
            PyObject* data = unboxed(PyTuple_GET_ITEM(items.get(), i));
            if (!is_poly(data) || (i && as_poly(data)->ring != as_poly(entries[0])->ring)) Py_RETURN_NONE;
            Py_XSETREF(entries[i], Py_NewRef(data));
        }
        return boxed(result.release());
    });
}

// derivatives(result, ring, order, point): the first or second derivatives of a boxed result in that
// very ring. The shape of the point follows that of the result `order` times.
PyObject* derivatives(PyObject*, PyObject* const* args, Py_ssize_t count) {
    return guarded([&] {
        expect(count, 4);
        const long order = PyLong_AsLong(args[2]);
        if (PyErr_Occurred()) throw PythonError{};
        const Ref held(Py_NewRef(unboxed(args[0])));
        PyObject* data = held.get();
        Layout* ring = simple_ring(args[1]);
        PyArrayObject *array = contiguous_array(data, NPY_OBJECT), *point = contiguous_array(args[3], NPY_DOUBLE);
        if (!ring || !point || order < 1 || order > std::min<long>(2, ring->format->order)) Py_RETURN_NONE;
        const size_t n = ring->format->n, each = order == 1 ? n : n * n, entries = array ? PyArray_SIZE(array) : 1;
        int ndim = array ? PyArray_NDIM(array) : 0;
        if (!entries || size_t(PyArray_SIZE(point)) != n || ndim + order * PyArray_NDIM(point) > 32 ||
            8.0 * double(entries) * double(each) > memory_limit)
            Py_RETURN_NONE;
        npy_intp shape[32];
        if (array) std::copy_n(PyArray_DIMS(array), ndim, shape);
        for (long i = 0; i < order; ++i, ndim += PyArray_NDIM(point)) std::copy_n(PyArray_DIMS(point), PyArray_NDIM(point), shape + ndim);
        Ref result(PyArray_SimpleNew(ndim, shape, NPY_DOUBLE));
        std::fill_n(result.data<double>(), entries * each, 0.0);
        for (size_t i = 0; i < entries; ++i) {
            PyObject* entry = array ? static_cast<PyObject**>(PyArray_DATA(array))[i] : data;
            if (!is_poly(entry) || as_poly(entry)->ring != ring) Py_RETURN_NONE;
            write_derivatives(as_poly(entry)->block, n, order, result.data<double>() + i * each);
        }
        return PyArray_Return(reinterpret_cast<PyArrayObject*>(result.release()));
    });
}

// last_term(result, ring): the coefficient of a boxed scalar in that very ring at its highest
// monomial, which must be the only one of its degree and hold all the variables.
PyObject* last_term(PyObject*, PyObject* const* args, Py_ssize_t count) {
    return guarded([&] {
        expect(count, 2);
        PyObject* data = unboxed(args[0]);
        const Layout* ring = real_ring(args[1]);
        if (!is_poly(data) || as_poly(data)->ring != ring) Py_RETURN_NONE;
        const Block& a = as_poly(data)->block;
        const bool is_stored = a.degree == ring->format->order && (!a.degree || a.k == ring->format->n);
        return PyFloat_FromDouble(is_stored ? a.data[a.size - 1] : 0);
    });
}

// relabel(result, ring, target): a boxed result in that very ring, copied into one that differs
// only in the names of its variables.
PyObject* relabel(PyObject*, PyObject* const* args, Py_ssize_t count) {
    return guarded([&] {
        expect(count, 3);
        const Ref held(Py_NewRef(unboxed(args[0])));
        Layout *ring = simple_ring(args[1]), *target = simple_ring(args[2]);
        if (!ring || !target || ring->format->n != target->format->n || ring->format->order != target->format->order) Py_RETURN_NONE;
        const auto copy = [&](PyObject* entry) -> PyObject* {
            if (!is_poly(entry) || as_poly(entry)->ring != ring) return nullptr;
            const Ref source(Py_NewRef(entry));
            const Block& a = as_poly(entry)->block;
            Poly* poly = new_poly(target, a, a.degree);
            std::copy_n(a.data, a.size, poly->block.data);
            return reinterpret_cast<PyObject*>(poly);
        };
        PyArrayObject* array = contiguous_array(held.get(), NPY_OBJECT);
        if (!array) {
            PyObject* scalar = copy(held.get());
            return scalar ? boxed(scalar) : Py_NewRef(Py_None);
        }
        const npy_intp size = PyArray_SIZE(array);
        const double largest = 8.0 * double(ring->format->size(ring->format->n, ring->format->order));
        if (!size || !PyArray_NDIM(array) || double(size) * largest > memory_limit) Py_RETURN_NONE;
        Ref result(PyArray_SimpleNew(PyArray_NDIM(array), PyArray_DIMS(array), NPY_OBJECT));
        for (npy_intp i = 0; i < size; ++i) {
            PyObject* entry = copy(static_cast<PyObject**>(PyArray_DATA(array))[i]);
            if (!entry) Py_RETURN_NONE;
            Py_XSETREF(result.data<PyObject*>()[i], entry);
        }
        return boxed(result.release());
    });
}

}  // namespace mt

// The two ends of a driver's call: making the variables, and reading the function's result.
//
// Each gives None unless the ring is real, has one lane, and limits only the total order.
#include "box.hpp"

namespace mt {
namespace {

void expect(Py_ssize_t count, Py_ssize_t wanted) {
    if (count != wanted || !settings) fail(PyExc_TypeError, "wrong number of arguments");
}

Layout* simple_ring(PyObject* object) {
    auto* ring = reinterpret_cast<Layout*>(object);
    return PyObject_TypeCheck(object, &LayoutType) && ring->format && ring->format->plain && ring->format->width == 1 ? ring : nullptr;
}

PyArrayObject* contiguous_array(PyObject* object, int type) {
    auto* array = reinterpret_cast<PyArrayObject*>(object);
    return PyArray_CheckExact(object) && PyArray_TYPE(array) == type && PyArray_ISCARRAY_RO(array) ? array : nullptr;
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

// references(objects): the sum of the reference counts of the objects in a tuple.
PyObject* references(PyObject*, PyObject* const* args, Py_ssize_t count) {
    return guarded([&] {
        if (count != 1 || !PyTuple_Check(args[0])) fail(PyExc_TypeError, "expected a tuple");
        Py_ssize_t sum = 0;
        for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(args[0]); ++i) sum += Py_REFCNT(PyTuple_GET_ITEM(args[0], i));
        return PyLong_FromSsize_t(sum);
    });
}

// seed(ring, point): the ring's variables about one point, boxed and in its shape.
PyObject* seed(PyObject*, PyObject* const* args, Py_ssize_t count) {
    return guarded([&] {
        expect(count, 2);
        Layout* ring = simple_ring(args[0]);
        PyArrayObject* point = contiguous_array(args[1], NPY_DOUBLE);
        if (!ring || !point || !ring->format->order || PyArray_SIZE(point) != npy_intp(ring->format->n)) Py_RETURN_NONE;
        const auto variable = [&](u32 v) {
            Poly* poly = new_poly(ring, {&v, 1}, 1);
            poly->block.data[0] = static_cast<const double*>(PyArray_DATA(point))[v];
            poly->block.data[1] = 1;
            return reinterpret_cast<PyObject*>(poly);
        };
        if (!PyArray_NDIM(point)) return boxed(variable(0));
        Ref result(PyArray_SimpleNew(PyArray_NDIM(point), PyArray_DIMS(point), NPY_OBJECT));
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

}  // namespace mt

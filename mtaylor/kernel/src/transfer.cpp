// Between polynomials and dense arrays of shape (count, lanes, coefficients).
#include "operands.hpp"

namespace mt {
namespace {

void expect(Py_ssize_t count, Py_ssize_t wanted) {
    if (count != wanted) fail(PyExc_TypeError, "wrong number of arguments");
}

u32 read_degree(const Format& format, PyObject* object) {
    const long degree = PyLong_AsLong(object);
    if (PyErr_Occurred()) throw PythonError{};
    if (degree < 0 || degree > long(format.order)) fail(PyExc_ValueError, "degree out of range");
    return u32(degree);
}

Support checked_support(const Format& format, const u32* variables, npy_intp k, u32 degree) {
    if (k > npy_intp(format.n) || (k && variables[k - 1] >= format.n) || (!k && degree) ||
        std::adjacent_find(variables, variables + k, std::greater_equal<u32>()) != variables + k)
        fail(PyExc_ValueError, "invalid support");
    return {variables, u32(k)};
}

// A private copy, which no callback or other thread can change after it is checked.
Ref read_supports(PyObject* object, int ndim) {
    return Ref(PyArray_FROMANY(object, NPY_UINT32, ndim, ndim,
                               NPY_ARRAY_CARRAY | NPY_ARRAY_ENSURECOPY | NPY_ARRAY_FORCECAST));
}

Ref dense_array(Layout* ring, size_t count, size_t size, bool complex) {
    check_memory(ring, double(count) * double(ring->format->lanes) * double(size) * (complex ? 16 : 8));
    npy_intp shape[] = {npy_intp(count), npy_intp(ring->format->lanes), npy_intp(size)};
    return Ref(PyArray_ZEROS(3, shape, complex ? NPY_CDOUBLE : NPY_DOUBLE, 0));
}

// Whether an inner variable precedes an outer one, so that storage is in another order than the
// dense arrays.
bool is_rearranged(const Format& format, const Support& support, u32 degree) {
    const auto is_outer = [&](u32 v) { return format.classes[v] != INNER; };
    return !format.plain && degree && !std::is_partitioned(support.variables, support.variables + support.k, is_outer);
}

// The dense array in the order of storage, or back from it.
Ref rearranged(Layout* ring, PyObject* dense, const Support& support, u32 degree, bool to_storage) {
    Ref variables(PyTuple_New(support.k));
    for (u32 v = 0; v < support.k; ++v)
        PyTuple_SET_ITEM(variables.get(), v, Ref(PyLong_FromSize_t(support.variables[v])).release());
    Ref result(into_python([&] {
        return PyObject_CallMethod(reinterpret_cast<PyObject*>(ring), "rearrange", "OOIO", dense, variables.get(), degree,
                                   to_storage ? Py_True : Py_False);
    }));
    return contiguous(result.get(), ring->format->complex ? NPY_CDOUBLE : NPY_DOUBLE, 3);
}

// Copy `size` coefficients of each lane of one tile into rows that are `stride` numbers apart.
void read_tile(const Format& format, const double* tile, size_t index, size_t size, size_t parts,
               size_t stride, double* rows) {
    const size_t per_tile = format.tile_lanes(), first = index * per_tile;
    if (format.width == parts) {
        std::memcpy(rows, tile, size * parts * 8);
        return;
    }
    const size_t lanes = std::min(per_tile, format.lanes - first), row = stride * parts;
    for (size_t i = 0; i < size; ++i)
        for (size_t part = 0; part < parts; ++part) {
            const double* from = tile + i * format.width + part * per_tile;
            double* to = rows + first * row + i * parts + part;
            for (size_t l = 0; l < lanes; ++l) to[l * row] = from[l];
        }
}

// Spare lanes of the last tile repeat the last lane, so that they are as regular as it is.
void write_tiles(const Format& format, const double* rows, const Block& block) {
    const size_t parts = format.complex ? 2 : 1;
    if (format.lanes == 1) {
        std::memcpy(block.data, rows, block.size * parts * 8);
        return;
    }
    const size_t row = block.size * parts;
    for (size_t t = 0; t < format.tiles; ++t) {
        const size_t last = std::min(TILE, format.lanes - t * TILE) - 1;
        for (size_t i = 0; i < row; ++i) {
            const double* from = rows + t * TILE * row + i;
            double* to = block.data + (t * row + i) * TILE;
            for (size_t l = 0; l <= last; ++l) to[l] = from[l * row];
            for (size_t l = last + 1; l < TILE; ++l) to[l] = to[last];
        }
    }
}

// Makes `count` polynomials over one support from the entries of `dense` that start at `first`.
void build_alike(Layout* ring, Support support, u32 degree, const Ref& dense, npy_intp first, npy_intp count, PyObject** out) {
    const Format& format = *ring->format;
    Held held;
    support = shaped(ring, support, degree, held);
    const size_t size = format.size(support, degree), stride = format.lanes * size * (format.complex ? 2 : 1);
    const auto write = [&](const Ref& from, npy_intp start) {
        const npy_intp* shape = PyArray_DIMS(from.array());
        if (PyArray_NDIM(from.array()) != 3 || size_t(PyArray_ITEMSIZE(from.array())) != (format.complex ? 16u : 8u) ||
            shape[0] < start + count || size_t(shape[1]) != format.lanes || size_t(shape[2]) != size)
            fail(PyExc_ValueError, "the coefficients do not fit the ring");
        for (npy_intp i = 0; i < count; ++i) {
            Poly* poly = new_poly(ring, support, degree);
            Py_XSETREF(out[i], reinterpret_cast<PyObject*>(poly));
            write_tiles(format, from.data<double>() + (start + i) * stride, poly->block);
        }
    };
    if (!is_rearranged(format, support, degree)) return write(dense, first);
    const Ref part(PySequence_GetSlice(dense.get(), first, first + count));
    write(rearranged(ring, part.get(), support, degree, true), 0);
}

}  // namespace

// build(ring, supports, degree, dense): a flat array of polynomials. `supports` has one row,
// or one for each polynomial.
PyObject* build(PyObject*, PyObject* const* args, Py_ssize_t n) {
    return guarded([&] {
        expect(n, 4);
        Layout* ring = checked_ring(args[0]);
        const Format& format = *ring->format;
        Ref supports = read_supports(args[1], 2);
        const u32 degree = read_degree(format, args[2]);
        Ref dense = contiguous(args[3], format.complex ? NPY_CDOUBLE : NPY_DOUBLE, 3);
        npy_intp count = PyArray_DIM(dense.array(), 0);
        const npy_intp rows = PyArray_DIM(supports.array(), 0), k = PyArray_DIM(supports.array(), 1);
        if (rows != 1 && rows != count) fail(PyExc_ValueError, "the coefficients do not fit the ring");
        check_memory(ring, double(count) * poly_bytes(format, u32(k), PyArray_DIM(dense.array(), 2)));
        Ref result(PyArray_SimpleNew(1, &count, NPY_OBJECT));
        for (npy_intp i = 0; i < rows; ++i) {
            const Support support = checked_support(format, supports.data<u32>() + i * k, k, degree);
            build_alike(ring, support, degree, dense, i, rows == 1 ? count : 1, result.data<PyObject*>() + i);
        }
        return result.release();
    });
}

// export(polynomials, support, degree): their coefficients up to `degree`, laid out over `support`.
PyObject* export_dense(PyObject*, PyObject* const* args, Py_ssize_t n) {
    return guarded([&] {
        expect(n, 3);
        Ref variables = read_supports(args[1], 1);
        Operands operands(args, 1);
        const Format& format = *operands.ring->format;
        const u32 degree = read_degree(format, args[2]);
        Held shape;
        Support to = checked_support(format, variables.data<u32>(), PyArray_SIZE(variables.array()), degree);
        to = shaped(operands.ring, to, degree, shape);
        const size_t size = format.size(to, degree), parts = format.complex ? 2 : 1;
        Ref result = dense_array(operands.ring, operands.outputs, size, format.complex);
        std::vector<double> tile(format.lanes > 1 ? size * format.width : 0);
        for (size_t i = 0; i < operands.outputs; ++i) {
            Held held;
            const Block& a = *operands.get(0, i, 0, held).a;
            double* rows = result.data<double>() + i * format.lanes * size * parts;
            const bool aligned = a.k == to.k || !a.k || !degree;
            if (degree && !std::includes(to.variables, to.variables + to.k, a.variables, a.variables + a.k))
                fail(PyExc_ValueError, "the support leaves out a variable");
            for (size_t t = 0; t < format.tiles; ++t) {
                const double* data = a.data + t * a.size * format.width;
                if (!aligned && format.lanes == 1) {
                    loops->embed(format, a, t, to, degree, rows);
                } else if (!aligned) {
                    std::fill(tile.begin(), tile.end(), 0.0);
                    loops->embed(format, a, t, to, degree, tile.data());
                    read_tile(format, tile.data(), t, size, parts, size, rows);
                }
                read_tile(format, data, t, aligned ? std::min(size, a.size) : 1, parts, size, rows);
            }
        }
        if (!is_rearranged(format, to, degree)) return result.release();
        return rearranged(operands.ring, result.get(), to, degree, false).release();
    });
}

// values(polynomials): the constant terms, of shape (count, lanes, 1).
PyObject* values(PyObject*, PyObject* const* args, Py_ssize_t n) {
    return guarded([&] {
        expect(n, 1);
        Operands operands(args, 1);
        const Format& format = *operands.ring->format;
        const size_t parts = format.complex_values ? 2 : 1;
        Ref result = dense_array(operands.ring, operands.outputs, 1, format.complex_values);
        for (size_t i = 0; i < operands.outputs; ++i) {
            Held held;
            const Block& a = *operands.get(0, i, 0, held).a;
            for (size_t t = 0; t < format.tiles; ++t)
                read_tile(format, a.data + t * a.size * format.width, t, 1, parts, 1,
                          result.data<double>() + i * format.lanes * parts);
        }
        return result.release();
    });
}

// extent(polynomials): the union of their supports and their highest degree.
PyObject* extent(PyObject*, PyObject* const* args, Py_ssize_t n) {
    return guarded([&] {
        expect(n, 1);
        Operands operands(args, 1);
        Held held;
        SmallVector<Term, 16> terms(operands.outputs);
        u32 degree = 0;
        for (size_t i = 0; i < operands.outputs; ++i) {
            terms[i] = operands.get(0, i, 0, held);
            degree = std::max(degree, terms[i].a->degree);
        }
        Variables storage;
        const Support support = unite_terms(terms.begin(), terms.size(), operands.ring->format->n, storage);
        Ref variables(PyTuple_New(support.k));
        for (u32 v = 0; v < support.k; ++v)
            PyTuple_SET_ITEM(variables.get(), v, Ref(PyLong_FromSize_t(support.variables[v])).release());
        return Py_BuildValue("OI", variables.get(), degree);
    });
}

// census(polynomials): for each, an integer with bit v % 64 set for each variable v of its support;
// and the sum of the supports' lengths.
PyObject* census(PyObject*, PyObject* const* args, Py_ssize_t n) {
    return guarded([&] {
        expect(n, 1);
        Operands operands(args, 1);
        npy_intp count = npy_intp(operands.outputs), variables = 0;
        Ref bits(PyArray_ZEROS(1, &count, NPY_UINT64, 0));
        for (size_t i = 0; i < operands.outputs; ++i) {
            Held held;
            const Block& a = *operands.get(0, i, 0, held).a;
            for (u32 v = 0; v < a.k; ++v) bits.data<std::uint64_t>()[i] |= std::uint64_t(1) << a.variables[v] % 64;
            variables += a.k;
        }
        return Py_BuildValue("On", bits.get(), Py_ssize_t(variables));
    });
}

}  // namespace mt
